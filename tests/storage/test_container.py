"""Creation is atomic, damage is detected, and types are found by name."""

import errno
import os
import signal
import subprocess
import sys

import attrs
import pytest

import elfs
from elfs import PLOPFile, QueryWindow
from elfs.devices import LocalDevice
from elfs.storage.slots import DATA_START, SLOT_BYTES, current_slot
from tests.support import WatchedDevice, assert_same, flip, points


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "old.plop"
    PLOPFile.from_records(path, points(60), ["x", "y"], page_size=200, header={"a": 1}).close()
    return path


@pytest.fixture(params=["unnamed", "named"])
def _any_file_system(request, monkeypatch):
    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)


def assert_untouched(path):
    with elfs.open(path) as file:
        assert_same(QueryWindow(file).read(), points(60))
        assert file.header == {"a": 1}
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.usefixtures("_any_file_system")
def test_replacing_takes_overwrite_and_spares_open_readers(path):
    with pytest.raises(FileExistsError, match="overwrite=True"):
        PLOPFile.from_records(path, points(5), ["x"])
    assert_untouched(path)
    path.chmod(0o600)
    with elfs.open(path) as old, PLOPFile.from_records(path, points(5), "x", overwrite=True) as new:
        assert (len(QueryWindow(old).read()), len(new)) == (60, 5)
    assert path.stat().st_mode & 0o777 == 0o600
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.usefixtures("_any_file_system")
def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    path = tmp_path / "a.plop"
    with pytest.raises(elfs.ExistingFileError):
        PLOPFile.from_records(path, points(5), ["x"], progress=lambda *_: path.write_text("mine"))
    assert path.read_text() == "mine"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.usefixtures("_any_file_system")
def test_a_full_disk_at_any_write_leaves_the_old_file(path, monkeypatch):
    pwrite, left = os.pwrite, [0]

    def failing(*arguments):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        return pwrite(*arguments)

    monkeypatch.setattr(os, "pwrite", failing)
    for allowed in range(8):
        left[0] = allowed
        with pytest.raises(elfs.DeviceError, match=r"No space left.*old\.plop"):
            PLOPFile.from_records(path, points(500), ["x"], overwrite=True)
        assert_untouched(path)


def test_a_killed_writer_leaves_the_old_file(path):
    script = f"""
import os, elfs
from tests.support import points
def die(stage, done, total):
    if stage == "Writing":
        os.kill(os.getpid(), 9)
elfs.PLOPFile.from_records({str(path)!r}, points(9999), ["x"], overwrite=True, progress=die)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert_untouched(path)


@pytest.mark.proof
@pytest.mark.usefixtures("backend")
def test_no_flipped_byte_gives_a_wrong_answer(path):
    size, noticed = path.stat().st_size, 0
    for offset in range(DATA_START, size):
        flip(path, offset)
        try:
            assert_untouched(path)
            with elfs.open(path) as file:
                file.verify()
        except elfs.CorruptFileError as error:
            assert "old.plop" in str(error)  # noqa: PT017
            noticed += 1
        flip(path, offset)
    assert noticed > size - DATA_START - 128, "only alignment padding goes unread"


@pytest.mark.parametrize("offset", [0, 9, 30, 2000, SLOT_BYTES - 1])
def test_one_damaged_slot_is_survived_and_reported(path, offset):
    for slot in (0, 1):
        flip(path, slot * SLOT_BYTES + offset)
        assert_untouched(path)
        with elfs.open(path) as file, pytest.raises(elfs.CorruptFileError, match=f"slot {slot}"):
            file.verify()
        flip(path, slot * SLOT_BYTES + offset)


def test_verify_names_the_place(path):
    with elfs.open(path) as file:
        assert file.verify() == path.stat().st_size
        flip(path, path.read_bytes().index(QueryWindow(file).read()[:1].tobytes()))
        with pytest.raises(
            elfs.CorruptFileError, match=r"page 0 of records group 0 at byte 8,\d\d\d"
        ):
            file.verify()


def test_a_truncated_file_is_refused_on_opening(path):
    whole = path.read_bytes()
    for length in (8, 100, SLOT_BYTES, DATA_START, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(elfs.CorruptFileError, match=r"old\.plop is cut short"):
            elfs.open(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 3}, "format version 3"), ({"catalog_length": 2**60}, "impossible length")],
)
def test_slots_that_cannot_be_honoured(path, change, message):
    with LocalDevice.open(path) as device:
        slot = attrs.evolve(current_slot(device), **change)
    path.write_bytes(slot.pack() * 2 + path.read_bytes()[DATA_START:])
    with pytest.raises(elfs.ELFSError, match=message):
        elfs.open(path)


def test_what_is_not_an_elfs_file(tmp_path):
    for content, message in ((b"", "empty"), (b"a,b\n", "not an ELFS"), (b"SIMPLE  = T", "FITS")):
        (tmp_path / "a").write_bytes(content)
        with pytest.raises(elfs.FormatError, match=message):
            elfs.open(tmp_path / "a")
    with pytest.raises(FileNotFoundError, match="absent"):
        elfs.open(tmp_path / "absent")
    with pytest.raises(elfs.DeviceError, match="folder"):
        elfs.open(tmp_path)


def test_opening_costs_the_same_at_any_size(make):
    costs = []
    for count in (1000, 500_000):
        device = WatchedDevice.open(make(points(count), ["x", "y"], page_size=256).path)
        with elfs.open(device) as file:
            costs.append((device.calls, device.bytes_read // 1024))
            QueryWindow(file).set("x", 0.5, 0.5001).set("y", 7).read()
            assert device.bytes_read < max(20_000, file.container.size / 100)
    assert costs[0] == costs[1]


class Survey(PLOPFile, type_name="tests.Survey"):
    default_axes = ("y", "x")


def test_a_subclass_is_found_by_its_stored_name(make, path, monkeypatch):
    written = make(points(10), None, Survey).path
    with elfs.open(written) as one, PLOPFile.open(written) as other:
        assert (type(one), type(other), one.axes) == (Survey, Survey, ("y", "x"))
    with pytest.raises(elfs.FormatError, match=r"is a PLOPFile, not a tests\.Survey"):
        Survey.open(path)
    monkeypatch.delitem(elfs.base.registry._types, "tests.Survey")
    with pytest.raises(
        elfs.FormatError, match=r"not known here.*test_container.*import that first"
    ):
        elfs.open(written)


def test_a_type_name_cannot_be_taken_twice():
    with pytest.raises(elfs.ArgumentError, match="belongs to filetypes"):

        class IFContPLOPFile(PLOPFile):
            pass


def test_a_users_queries_module_is_named_and_not_run(tmp_path):
    (tmp_path / "queries.py").write_text("raise SystemExit('ran')")
    command = [sys.executable, "-c", "from elfs import QueryWindow"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert f"ImportError: {tmp_path / 'queries.py'} shadows" in result.stderr
