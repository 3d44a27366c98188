import pytest

import elfs
from tests.filetypes.daily import made_up
from tests.measurement_sets import LINEAR, PARALLEL, simulate_set


@pytest.fixture
def file(tmp_path):
    """Of `made_up.records()`."""
    with made_up.stored(tmp_path / "made-up", made_up.records()) as file:
        yield file


@pytest.fixture(scope="session")
def mixed_set(tmp_path_factory):
    """Windows 1 and 2 have one shape, and 3 another."""
    path, shapes = (
        tmp_path_factory.mktemp("set") / "a.ms",
        ((8, LINEAR), (8, LINEAR), (3, PARALLEL)),
    )
    return simulate_set(path, shapes, ("DATA", "CORRECTED_DATA"), times=12)


@pytest.fixture
def from_set(mixed_set, tmp_path):
    with elfs.convert(mixed_set, tmp_path / "from-set", page_size=256) as file:
        yield file
