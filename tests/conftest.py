import os
import tempfile
from itertools import islice
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

import elfs
from elfs.kernels import calls as kernels
from elfs.testing.subject import Subject
from tests.support import proofs

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=list(Phase) if "ELFS_TEST_EXAMPLES" in os.environ else [Phase.explicit, Phase.generate],
    max_examples=int(os.environ.get("ELFS_TEST_EXAMPLES", "60")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


_QUICK_TYPES = "TestPLOPFile", "TestBlockPartitionFile"
_INTERRUPTS = "test_an_interrupt_at_any_point", "test_an_interrupted_conversion_leaves"
_LONG = "test_ten_times_the_budget", *_INTERRUPTS


def pytest_itemcollected(item):
    """The inherited suites are proofs, but for the model of one record type and one array type."""
    if item.cls and issubclass(item.cls, Subject):
        is_model = item.name == "test_it_behaves_as_a_plain_array"
        if not (is_model and item.cls.__name__ in _QUICK_TYPES):
            item.add_marker(pytest.mark.proof)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Each worker starts on long tests, so that short ones are left to even out the end."""
    workers = getattr(config, "workerinput", {}).get("workercount", 1)
    if workers == 1:
        return
    long = [item for item in items if item.name.startswith(_LONG)]
    short = iter([item for item in items if not item.name.startswith(_LONG)])
    dealt = []
    for worker in range(workers):
        share = (len(items) - len(dealt)) // (workers - worker)  # As `--dist worksteal` cuts them.
        own = long[worker::workers]
        dealt += [*own, *islice(short, max(0, share - len(own)))]
    items[:] = [*dealt, *short]


@pytest.fixture
def tmp_path(tmp_path, request):
    """In memory for the interrupts, which sync at each of their points but never lose power."""
    if request.node.name.startswith(_INTERRUPTS) and os.access("/dev/shm", os.W_OK):
        with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
            yield Path(folder)
    else:
        yield tmp_path


@pytest.fixture(params=["native", *proofs("numpy")])
def backend(request, monkeypatch):
    """Runs a test with the C kernels, and again as an install without a compiler would."""
    if request.param == "numpy":
        monkeypatch.setattr(kernels, "_backend", kernels.reference)
    elif not kernels.is_native():
        assert not os.environ.get("CI"), "CI must build the C kernels"
        pytest.skip("the C kernels are not built")


@pytest.fixture(scope="session")
def data():
    """The folder of real files."""
    if not os.environ.get("ELFS_TEST_DATA"):
        pytest.skip("ELFS_TEST_DATA is not set")
    return Path(os.environ["ELFS_TEST_DATA"])


@pytest.fixture(scope="session")
def observation(tmp_path_factory):
    """A converted continuum observation, beside its UVFITS file."""
    folder = tmp_path_factory.mktemp("observation")
    elfs.simulate_uvfits(folder / "obs.uvfits", 200)
    elfs.convert(folder / "obs.uvfits", folder / "obs.plop").close()
    return folder / "obs.plop"


@pytest.fixture
def visibilities(observation):
    with elfs.open(observation) as file:
        yield file


@pytest.fixture
def make(tmp_path):
    """Writes records to a new PLOP file, which is closed after the test."""
    files = []

    def make(records, axes, file_type=elfs.PLOPFile, **options):
        path = tmp_path / f"{len(files)}.plop"
        files.append(file_type.from_records(path, records, axes, **options))
        return files[-1]

    yield make
    for file in files:
        file.close()


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
