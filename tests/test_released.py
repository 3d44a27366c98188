"""The two promises: released files keep opening, and released programs keep working."""

import importlib
import io
import re
import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from elfs.devices import MemoryDevice
from elfs.storage.slots import current_slot
from tests import reference
from tests.released import contents
from tests.support import assert_same

RELEASED = Path(__file__).parent / "released"


@pytest.fixture(params=["v1", "v2"])
def released(request, tmp_path):
    return shutil.copytree(RELEASED / request.param, tmp_path / request.param)


@pytest.mark.parametrize("name", contents.RECORD_FILES)
def test_record_files_of_each_version(released, name):
    records = contents.records()
    with contents.RECORD_FILES[name][0].open(released / name, "r+") as file:
        assert (file.verify() > 0, file.header) == (True, contents.HEADER)
        assert_same(QueryWindow(file).read(), live := records[:140])
        window = QueryWindow(file).set("x", 2, 9).set("y", -3, 5)
        assert_same(
            window.read(), live[(live["x"] >= 2) & (live["x"] <= 9) & (abs(live["y"] - 1) <= 4)]
        )
        file.restore(QueryWindow(file))
        file.commit()
        assert_same(QueryWindow(file).read(), records)


@pytest.mark.parametrize("name", contents.ARRAY_FILES)
def test_array_files_of_each_version(released, name):
    arrays = contents.arrays()
    with contents.ARRAY_FILES[name][0].open(released / name, "r+") as file:
        for change in (file.verify, file.compact):
            change()
            assert (file.header, file.dims, file.coords["x"][5]) == (
                contents.HEADER,
                ("y", "x"),
                2.5,
            )
            assert all(
                file[one][...].tobytes() == values.tobytes() for one, values in arrays.items()
            )
            found = np.sort(QueryWindow(file).set("heat", 3, 9).positions())
            assert np.array_equal(found, np.flatnonzero(abs(arrays["heat"] - 6) <= 3))


@pytest.mark.parametrize("name", contents.VISIBILITY_FILES)
def test_visibility_files_of_each_version(released, name):
    records = np.load(released / f"{name}.npy")
    with elfs.open(released / name) as file:
        file.verify()
        assert_same(QueryWindow(file).read(), records)
        assert QueryWindow(file).set("antenna", "VA02").set("pol", "RR").count_points() == 3 * 4
        assert len(file.side_tables()["AIPS AN"].data) == 4
        elfs.export(QueryWindow(file), stream := io.BytesIO(), format="uvfits")
        assert stream.getvalue().startswith(b"SIMPLE")


@pytest.mark.parametrize("released", ["v2"], indirect=True)
@pytest.mark.parametrize(
    ("name", "suffix"), [("set", "ms"), ("set-spectrum", "ms"), ("uvh5", "uvh5")]
)
def test_files_with_sections_and_encoded_weights(released, name, suffix):
    with elfs.open(released / name) as file, np.load(released / f"{name}.npz") as held:
        file.verify()
        elfs.export(QueryWindow(file), released / f"out.{suffix}")
        with elfs.convert(released / f"out.{suffix}", released / "again") as again:
            assert again.header | {"fits": {}} == file.header | {"fits": {}}
            for number, records in held.items():
                assert_same(QueryWindow(file).set("spw", int(number)).read(), records)
                assert_same(QueryWindow(again).set("spw", int(number)).read(), records)


def test_every_built_in_type_has_a_released_file(released):
    types = set()
    for path in (one for one in released.iterdir() if "." not in one.name):
        with elfs.open(path) as file:
            types.add(file.type_name)
    assert types == set(elfs._FILE_TYPES) - {"IFPLOPFile"}  # New files get one of its subclasses.


@pytest.mark.parametrize("newer_slots", [1, 2])
def test_a_newer_version_is_refused(newer_slots):
    device = MemoryDevice((RELEASED / "v1" / "plop").read_bytes())
    slot = current_slot(device)
    newer = attrs.evolve(slot, version=3, generation=slot.generation + 1).pack() * newer_slots
    device.content[: len(newer)] = newer
    with pytest.raises(elfs.FormatError, match=r"format version 3.*upgrade ELFS"):
        elfs.open(device, "r+")


def test_public_names_and_signatures_are_as_released():
    pins = [pin for pin in reference.PINS if pin.startswith("elfs")]
    assert [reference.current(pin)[0] for pin in pins] == pins
    pinned = {pin.partition("(")[0].partition(":")[0] for pin in pins}
    for module in reference.MODULES:
        assert {f"{module}.{name}" for name in importlib.import_module(module).__all__} <= pinned


def test_a_signature_only_gains_optional_keywords():
    for released, pin in zip(reference.RELEASED_PINS, reference.RELEASED_TODAY, strict=True):
        old, new = (re.split(r"\(|, |\)$", one) for one in (released, pin))
        assert [part for part in new if part in old] == old
        assert all(
            "=" in part and "*" in new[:at] for at, part in enumerate(new) if part not in old
        )


def test_no_flag_of_the_command_is_lost():
    found = {
        f"{command} {flag}"
        for command, (_, actions) in reference.command_flags().items()
        for action in actions
        for flag in action.option_strings
    }
    added = {line for line in reference.ADDED if not line.startswith("elfs")}
    assert found == {*(RELEASED / "flags.txt").read_text().splitlines(), *added}


@pytest.mark.parametrize("page", reference.PAGES)
def test_the_reference_pages_are_current(page):
    assert (reference.ROOT / "docs" / page).read_text() == reference.PAGES[page]()
