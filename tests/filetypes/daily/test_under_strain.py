"""The daily work with a small budget, and on a disk that fails."""

from itertools import count

import pytest

import elfs
from elfs import QueryWindow
from elfs.devices import MemoryDevice
from elfs.testing.budget import peak_memory
from elfs.testing.faults import FAULTS, FaultyDevice
from tests.filetypes.daily import made_up

pytestmark = pytest.mark.proof

_WORK = """
def work(path):
    with elfs.open(path, "r+", memory=memory) as file:
        w = QueryWindow(file)
        exec(job)
work(small)
"""
_JOBS = [
    "sum(map(len, w.stokes('I').average('scan', 2).sort_by('baseline')))",
    "elfs.convert(w.average(240), f'{path}.new', memory=memory, overwrite=True).close()",
    "w.statistics('phase', by=['antenna', 'channel']); file.flag_summary()",
    "elfs.plot(w, kind='amp-uvwave')",
    "file.save_flags('a', overwrite=True); file.flag(w.set('channel', 3)); file.restore_flags('a')",
]


def test_ten_times_the_budget(tmp_path):
    budget, paths = 32 << 20, {"small": tmp_path / "small", "large": tmp_path / "large"}
    for path, times in zip(paths.values(), (2, 240), strict=True):
        elfs.simulate_uvfits(tmp_path / "a.uvfits", times, channels=128, overwrite=True)
        elfs.convert(tmp_path / "a.uvfits", path).close()
    assert paths["large"].stat().st_size > 10 * budget
    peaks = {
        job: peak_memory("work(large)", _WORK, job=job, memory=budget, **paths) for job in _JOBS
    }
    assert {job: peak >> 20 for job, peak in peaks.items() if peak >= budget} == {}


@pytest.fixture
def content(tmp_path):
    made_up.stored(tmp_path / "a", made_up.records(), page_size=1 << 14).close()
    return (tmp_path / "a").read_bytes()


def flag(device):
    with elfs.open(device, "r+", threads=1) as file:
        file.save_flags("before")
        file.flag(QueryWindow(file).set("antenna", 2).set("channel", 1, 3))
    return bytes(device.content)


def state_in(content):
    with elfs.open(MemoryDevice(content)) as file:
        undone = [file.restore_flags(name, dry_run=True) for name in file.flag_versions]
        return made_up.in_order(QueryWindow(file).read()).tobytes(), undone


@pytest.mark.parametrize("fault", FAULTS)
def test_flags_and_their_saved_version_come_together_or_not_at_all(content, fault):
    old, new = state_in(content), state_in(flag(FaultyDevice(content)))
    for step in count():
        device = FaultyDevice(content, step, fault)
        try:
            assert state_in(flag(device)) == new != old
        except elfs.DeviceError:
            assert state_in(bytes(device.content)) in (old, new)
        if device.failed_in is None:
            break
    assert step > 3


def test_a_power_cut_leaves_the_old_flags_or_the_new(content):
    states = state_in(content), state_in(flag(device := FaultyDevice(content)))
    moments = range(len(device.history) + 1)
    assert {
        states.index(state_in(one)) for at in moments for one in device.after_power_cut(at)
    } == {0, 1}
