import os
import sys

import pytest

from tests.readers.judging import Reader


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Takes a program and a file, and gives the samples that it finds."""
    if not (python := os.environ.get("ELFS_TEST_READERS")):
        pytest.skip("ELFS_TEST_READERS is not set; `make proofs` sets it")
    readers = {}

    def read(program, path, **options):
        if program not in readers:
            own = sys.executable if program == "pyuvdata" else python
            readers[program] = Reader(own, program, tmp_path_factory.mktemp(program))
        return readers[program].read(path, **options)

    yield read
    for reader in readers.values():
        reader.close()
