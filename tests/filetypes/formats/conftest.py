import pytest

import elfs


@pytest.fixture
def convert(tmp_path):
    """Converts a source to a new file, which is closed after the test."""
    files = []

    def convert(source, **options):
        files.append(elfs.convert(source, tmp_path / f"{len(files)}.block", **options))
        return files[-1]

    yield convert
    for file in files:
        file.close()
