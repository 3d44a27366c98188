"""Lustre, NFS, containers and macOS, as far as their answers can be played here."""

import errno
import fcntl
import io
import os
import stat

import numpy as np
import pytest

import elfs
from elfs import PLOPFile, QueryWindow
from elfs.cli import main
from elfs.devices.folders import scratch_folder
from elfs.support import cores
from elfs.testing.handles import refuse_locks
from elfs.testing.processes import exit_code, fork, in_child
from tests.support import assert_same, points

FIELD = np.random.default_rng(0).random((40, 40))


def failure(number):
    return OSError(number, os.strerror(number))


def write_everything(folder):
    """Each way in which a file comes to be, first as a new one and then over it."""
    for overwrite in (False, True):
        options = {"overwrite": overwrite}
        with PLOPFile.create(folder / "log", points(0).dtype, ["x"], **options) as file:
            file.add_records(points(50))
            file.compact()
            file.add_records(points(60)[50:])
            file.commit()
            elfs.export(QueryWindow(file), folder / "out.npy", **options)
        with elfs.convert(FIELD, folder / "field.mloc", subfiles=True, bins=2, **options) as file:
            file.append(FIELD)
        elfs.salvage(folder / "log", folder / "saved", **options)
        elfs.spread(folder / "field.mloc", folder / "volume", [folder], **options).close()
    assert len(np.load(folder / "out.npy")) == 60
    with elfs.open(folder / "volume") as file:
        assert np.array_equal(file[40:], FIELD)
    assert not [name for name in os.listdir(folder) if name.startswith(".")]


class TestWithoutLocks:
    @pytest.fixture
    def path(self, tmp_path, monkeypatch):
        refuse_locks(monkeypatch)
        PLOPFile.from_records(tmp_path / "file", points(50), ["x"]).close()
        return tmp_path / "file"

    def test_files_are_made_and_replaced(self, path):
        write_everything(path.parent)

    def test_appending_needs_the_word_too(self, path):
        with pytest.raises(elfs.DeviceError, match="sole_writer=True"):
            elfs.convert(points(5), path, append=True)
        with elfs.convert(points(5), path, append=True, sole_writer=True) as file:
            assert len(file) == 55

    def test_the_command_names_its_flag_and_takes_it(self, path, capsys):
        np.save(more := path.with_name("more.npy"), points(5))
        for command in (["compact", str(path)], ["convert", str(more), str(path), "--append"]):
            assert main(command) == 1
            assert "--sole-writer" in capsys.readouterr().err
            assert main([*command, "--sole-writer"]) == 0
        assert "55 records" in capsys.readouterr().out

    @pytest.mark.parametrize("moment", ["before the change", "before the commit"])
    @pytest.mark.parametrize("deed", ["commit", "replace"])
    def test_a_second_writer_is_noticed(self, path, deed, moment):
        def intrude():
            if deed == "replace":
                PLOPFile.from_records(path, points(50), ["x"], header={"b": 1}, overwrite=True)
                return
            with elfs.open(path, "r+", sole_writer=True) as other:
                other.write_header(b=1)

        def write():
            with elfs.open(path, "r+", sole_writer=True) as file:
                assert moment != "before the change" or in_child(intrude) == 0
                file.delete(QueryWindow(file).set("id", 0, 9))
                assert in_child(intrude) == 0

        with pytest.raises(elfs.StateError, match=r"by another writer|removed or replaced"):
            write()
        with elfs.open(path) as file:
            assert (file.header, file.verify() > 0) == ({"b": 1}, True)
            assert_same(QueryWindow(file).read(), points(50))

    def test_a_files_maker_stops_being_its_sole_writer(self, path):
        with PLOPFile.from_records(path, points(5), ["x"], overwrite=True) as maker:
            with elfs.open(path, "r+", sole_writer=True) as other:
                other.write_header(b=1)
            with pytest.raises(elfs.DeviceError, match="no locks"):
                maker.write_header(a=1)


def test_the_word_does_not_break_a_real_lock(make):
    def intrude():
        with pytest.raises(elfs.LockedFileError):
            elfs.open(file.path, "r+", sole_writer=True)

    (file := make(points(5), ["x"])).write_header(a=1)
    assert in_child(intrude) == 0


def test_a_kernel_without_handle_locks_gets_flock(make, monkeypatch):
    def intrude():
        with pytest.raises(elfs.LockedFileError):
            elfs.open(path, "r+")

    def unknown(*arguments):
        raise failure(errno.EINVAL)

    monkeypatch.setattr(fcntl, "fcntl", unknown)
    with elfs.open(path := make(points(5), ["x"]).path, "r+"):
        assert in_child(intrude) == 0


@pytest.fixture
def folder_syncs(monkeypatch):
    """Takes a function of how many syncs of a folder came before, which may give an errno."""

    def fail_with(number_for):
        calls = []

        def sync(descriptor):
            if stat.S_ISDIR(os.fstat(descriptor).st_mode):
                calls.append(number := number_for(len(calls)))
                if number:
                    raise failure(number)
            fsync(descriptor)

        monkeypatch.setattr(os, "fsync", sync)
        return calls

    fsync = os.fsync
    return fail_with


@pytest.mark.parametrize("number", [errno.EINVAL, errno.ENOTSUP, errno.EBADF])
def test_a_folder_that_cannot_be_synced_is_forgiven(tmp_path, folder_syncs, number):
    calls = folder_syncs(lambda _: number)
    write_everything(tmp_path)
    assert calls


def test_a_folder_that_cannot_be_listed_is_forgiven(tmp_path, monkeypatch):
    def open_unless_folder(path, flags, *arguments):
        if os.path.isdir(path) and not flags & os.O_RDWR:
            raise failure(errno.EACCES)
        return usual(path, flags, *arguments)

    usual = os.open
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", open_unless_folder)
        PLOPFile.from_records(tmp_path / "file", points(5), ["x"]).close()
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.proof
def test_no_failed_sync_of_a_folder_is_forgiven(tmp_path, folder_syncs):
    calls = folder_syncs(lambda _: None)
    write_everything(tmp_path)
    for failing in range(len(calls)):
        folder_syncs(lambda before, failing=failing: errno.EIO * (before == failing))
        (folder := tmp_path / str(failing)).mkdir()
        with pytest.raises(elfs.DeviceError, match="Input/output error"):
            write_everything(folder)


def test_no_commit_follows_a_compaction_whose_name_may_be_lost(make, folder_syncs):
    file = make(points(50), ["x"])
    folder_syncs(lambda before: errno.EIO * (before == 0))
    with pytest.raises(elfs.DeviceError, match="Input/output error"):
        file.compact()
    for attempt in (file.rollback, file.write_header, file.close):
        with pytest.raises(elfs.StateError, match="open it again"):
            attempt()
    with elfs.open(file.path, "r+") as file:
        assert_same(QueryWindow(file).read(), points(50))


def test_compaction_spares_a_file_that_takes_the_name_meanwhile(make, tmp_path):
    def replace(*arguments):
        (tmp_path / "other").write_text("mine")
        os.replace(tmp_path / "other", file.path)

    file = make(points(50), ["x"])
    with pytest.raises(elfs.StateError, match="has taken the name"):
        file.compact(progress=replace)
    assert (tmp_path / "0.plop").read_text() == "mine"


@pytest.mark.parametrize("number", [errno.EXDEV, errno.EPERM, errno.ENOENT])
@pytest.mark.parametrize("refused", ["/proc/", "/"])
def test_a_file_system_that_cannot_link(tmp_path, monkeypatch, refused, number):
    def link(source, *arguments, **options):
        if source.startswith(refused):
            raise failure(number)
        usual(source, *arguments, **options)

    usual = os.link
    monkeypatch.setattr(os, "link", link)
    write_everything(tmp_path)


@pytest.mark.parametrize(
    ("answer", "expected"), [(None, {"full"}), (errno.ENOTSUP, {"full", "plain"})]
)
def test_a_mac_empties_the_drives_cache(tmp_path, monkeypatch, answer, expected):
    def control(descriptor, command, *arguments):
        if command != fcntl.F_FULLFSYNC:
            return usual(descriptor, command, *arguments)
        calls.add("full")
        if answer:
            raise failure(answer)
        return 0

    usual, calls = fcntl.fcntl, set()
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: calls.add("plain"))
    write_everything(tmp_path)
    assert calls == expected
    answer = errno.EIO
    with pytest.raises(elfs.DeviceError, match="Input/output error"):
        elfs.convert(FIELD, tmp_path / "lost")


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "5000 100000"}, 1),
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("0::/unseen/from/inside", {"cpu.max": "200000 100000"}, 2),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": 600, "cpu/a/cpu.cfs_period_us": 100}, 6),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 64),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
    ],
)
def test_threads_follow_the_quota(make, tmp_path, monkeypatch, membership, files, threads):
    for name, text in {**files, "membership": f"7:memory:/b\n{membership}"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(cores, "_GROUPS", str(tmp_path))
    monkeypatch.setattr(cores, "_MEMBERSHIPS", str(tmp_path / "membership"))
    monkeypatch.setattr(cores, "_quotas", cores._quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert make(points(5), ["x"]).resources.threads == threads


def test_a_scratch_folder_goes_although_parts_arrive_as_it_is_emptied(tmp_path, monkeypatch):
    late, remove = ["one", "two"], os.rmdir

    def remove_after_a_late_part(path, **options):
        if late:
            open(os.path.join(path, late.pop()), "w").close()
        remove(path, **options)

    monkeypatch.setattr(os, "rmdir", remove_after_a_late_part)
    with scratch_folder(str(tmp_path)):
        pass
    assert (late, os.listdir(tmp_path)) == ([], [])


def test_a_scratch_folder_outlives_a_child_that_unwinds(tmp_path):
    with scratch_folder(str(tmp_path)) as folder:
        if child := fork():
            assert (exit_code(child), os.path.isdir(folder)) == (0, True)
    if not child:
        os._exit(0)
    assert not os.listdir(tmp_path)


def test_a_child_that_unwinds_spoils_no_export(make, tmp_path):
    def fork_once(*arguments):
        if not codes:
            if not (child := fork()):
                raise SystemExit
            codes.append(exit_code(child))

    codes, window, parent = [], QueryWindow(make(points(50), ["x"])), os.getpid()
    try:
        elfs.export(window, tmp_path / "out.csv", progress=fork_once)
    except BaseException as error:
        if os.getpid() != parent:
            os._exit(not isinstance(error, SystemExit))
        raise
    elfs.export(window, expected := io.BytesIO(), format="csv")
    assert (codes, (tmp_path / "out.csv").read_bytes()) == ([0], expected.getvalue())
