"""Tables that say what their columns mean: astropy's formats, Parquet and HDF5."""

import datetime
import uuid
import warnings

import h5py
import numpy as np
import pandas
import pyarrow
import pyarrow.parquet as parquet
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import votable
from astropy.table import MaskedColumn, Table
from astropy.time import Time, TimeDelta

import elfs
from elfs import QueryWindow


@pytest.fixture
def read(tmp_path):
    """The columns of a source, with None for NaN and nulls, and the file's header."""

    def read(source, **options):
        with elfs.convert(source, tmp_path / "file", overwrite=True, **options) as file:
            found = QueryWindow(file).sort_by(file.dtype.names[0]).to_arrow().to_pydict()
            return {
                n: [v if v == v else None for v in one] for n, one in found.items()
            }, file.header

    return read


def stars():
    masked = {"mag": MaskedColumn([5.5, 7.5], mask=[1, 0]), "n": MaskedColumn([3, 4], mask=[0, 1])}
    return Table({"ra": [1.5, 2.5], "plate": ["1E5", "2D3"], **masked}, units={"ra": "deg"})


def write(table, path, kind, /, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table.write(path, format=kind, **options)
    return path


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((f"ascii.{one}", {}) for one in ("ecsv", "ipac", "mrt")),
        ("ascii.ecsv", {"delimiter": ",", "serialize_method": "data_mask"}),
        ("votable", {}),
        ("votable", {"tabledata_format": "binary2"}),
        ("parquet", {}),
        ("fits", {"serialize_method": "data_mask"}),
        ("hdf5", {"path": "survey/stars", "serialize_meta": True}),
    ],
)
def test_units_types_and_masks_are_kept(read, tmp_path, kind, options):
    found, header = read(write(stars(), tmp_path / "a", kind, **options))
    assert found == {"ra": [1.5, 2.5], "plate": ["1E5", "2D3"], "mag": [None, 7.5], "n": [3, None]}
    assert header["units"] == {"ra": "deg"}


def test_a_catalogue_is_read_by_the_readme_beside_it(read, tmp_path):
    lines = write(stars(), tmp_path / "a", "ascii.mrt").read_text().splitlines()
    (tmp_path / "ReadMe").write_text("\n".join(lines[:-2]) + "\n")
    (tmp_path / "table.dat").write_text("\n".join(lines[-2:]) + "\n")
    found, header = read(tmp_path / "table.dat")
    assert (found["mag"], header["units"]) == ([None, 7.5], {"ra": "deg"})


def test_guessed_types_keep_zeros_and_distinct_names(read, tmp_path):
    (tmp_path / "a").write_text("|   id|  dec|   n|\n   007   -00    1\n   008    05    2\n")
    assert read(tmp_path / "a")[0] == {"id": ["007", "008"], "dec": ["-00", "05"], "n": [1, 2]}
    table = pyarrow.table({"id": [1, 2], "version": ["1.1", "1.10"]})
    parquet.write_to_dataset(table, tmp_path / "set", ["version"])
    assert read(tmp_path / "set")[0] == table.to_pydict()
    assert read(pandas.DataFrame({"x": np.array([258], ">i4")}))[0] == {"x": [258]}


def test_sextractor_names_its_columns_in_comments(read, tmp_path):
    (tmp_path / "a").write_text(
        "#   1 X  Position [pix]\n#   2 MAG\n   10.5  -9.1\n 1110.5 -11.1\n"
    )
    found, header = read(tmp_path / "a")
    assert (found, header["units"]) == ({"X": [10.5, 1110.5], "MAG": [-9.1, -11.1]}, {"X": "pix"})


def test_a_votable_of_several_tables_or_of_none(read, tmp_path):
    document = votable.from_table(Table({"name": np.array(["a", "bc"], object)}))
    document.resources[0].tables.append(
        votable.from_table(Table({"x": [1]}), "more").get_first_table()
    )
    document.to_xml(str(tmp_path / "a"))
    with pytest.warns(elfs.ELFSWarning, match="several tables"):
        assert read(tmp_path / "a")[0] == {"name": ["a", "bc"]}
    assert read(tmp_path / "a", hdu="more")[0] == {"x": [1]}
    remote = '<TABLE><DATA><BINARY><STREAM href="rows.bin"/></BINARY></DATA></TABLE>'
    for inside, said in (
        ("", "without a table"),
        (remote, "only points to its rows"),
        ("<", "cannot be read"),
    ):
        (tmp_path / "a").write_text(
            f'<VOTABLE version="1.4"><RESOURCE>{inside}</RESOURCE></VOTABLE>'
        )
        with pytest.raises(elfs.FormatError, match=said):
            read(tmp_path / "a")


@pytest.mark.parametrize("kind", [None, "ascii.ecsv", "parquet", "hdf5"])
def test_times_and_positions_go_by_their_meaning(read, tmp_path, kind):
    table = Table({"t": Time(["2020-01-01T00:00:37", "2021-01-01T00:00:37"], scale="tai")})
    table["c"], table["d"] = SkyCoord([1, 2], [3, 4], unit="deg"), TimeDelta([1, 2] * units.day)
    options = {"path": "t", "serialize_meta": True} if kind == "hdf5" else {}
    found, header = read(write(table, tmp_path / "a", kind, **options) if kind else table)
    assert found["t"][0] == datetime.datetime(2020, 1, 1)
    assert (found["c.dec"], found["d"], header["units"]["c.ra"]) == ([3, 4], [86400, 172800], "deg")


def test_a_leap_second_is_not_moved(read):
    table = Table({"t": Time(["2016-12-31T23:59:60.5", "2017-01-01T00:00:00.5"])})
    with pytest.warns(elfs.ELFSWarning, match="'t' is kept as ISO text"):
        assert read(table)[0]["t"] == [
            "2016-12-31T23:59:60.500000000",
            "2017-01-01T00:00:00.500000000",
        ]


def test_a_partitioned_folder_keeps_the_columns_in_its_names(read, tmp_path):
    table = pyarrow.table({"id": [1, 2, 3], "night": [1, None, 2], "field": ["007", "0.1", "007"]})
    parquet.write_to_dataset(table, tmp_path / "set", ["night", "field"])
    (tmp_path / "set" / "_SUCCESS").touch()
    files = sorted((tmp_path / "set").glob("*=[12]/*/*"))
    assert read(tmp_path / "set", memory="256KiB")[0] == table.to_pydict()
    assert read(files)[0] == table.take([0, 2]).to_pydict()
    parquet.write_table(pyarrow.table({"id": [4.5], "late": ["x"]}), files[1].with_name("z"))
    found = read(tmp_path / "set")[0]
    assert (found["id"][2:], found["late"][2:], found["night"][3]) == ([3, 4.5], ["", "x"], 2)
    (tmp_path / "set" / "_delta_log").mkdir()
    with pytest.raises(elfs.FormatError, match="Delta Lake"):
        read(tmp_path / "set")


@pytest.mark.parametrize("moment", ["9999-12-31T00:00:00.000001", "2024-01-01T00:00:00.000000001"])
def test_int96_times_keep_their_range_and_their_digits(tmp_path, moment):
    table = pyarrow.table({"t": np.array([np.datetime64(moment)])})
    parquet.write_table(
        table, tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False
    )
    with elfs.convert(tmp_path / "a", tmp_path / "b") as file:
        assert str(QueryWindow(file).read()["t"][0]) == moment


@pytest.mark.parametrize("is_stored", [False, True])
def test_periods_intervals_and_an_index(read, tmp_path, is_stored):
    frame = pandas.DataFrame({"p": pandas.PeriodIndex(["2024Q2", None], freq="Q")}).rename_axis("n")
    frame["i"] = pandas.interval_range(0, 2)
    frame.to_parquet(tmp_path / "a")
    found, header = read(tmp_path / "a" if is_stored else frame)
    rows = sorted(zip(*(found[name] for name in ("n", "p", "i.left", "i.right")), strict=True))
    assert rows == [(0, datetime.datetime(2024, 4, 1), 0, 1), (1, None, 1, 2)]
    assert "Q-DEC" in header["descriptions"]["p"]


def test_an_unnamed_index_of_labels_is_not_dropped_in_silence(read):
    with pytest.warns(elfs.ELFSWarning, match="index has no name"):
        read(pandas.DataFrame({"x": [1]}, index=["M31"]))


def test_other_extension_types(read):
    def extension(name, values, details="{}"):
        notes = {"ARROW:extension:name": name, "ARROW:extension:metadata": details}
        return pyarrow.table(
            [values], pyarrow.schema([pyarrow.field("x", values.type, metadata=notes)])
        )

    one = uuid.UUID(int=5)
    assert read(extension("arrow.uuid", pyarrow.array([one.bytes], pyarrow.binary(16)), ""))[0] == {
        "x": [str(one)]
    }
    assert read(extension("arrow.bool8", pyarrow.array([2], "int8"), ""))[0] == {"x": [True]}
    cube = np.arange(12).reshape(2, 2, 3).transpose(0, 2, 1)
    tensors = pyarrow.table(
        {"n": [0, 1], "x": pyarrow.FixedShapeTensorArray.from_numpy_ndarray(cube)}
    )
    assert read(tensors)[0]["x"] == cube.tolist()
    with pytest.raises(elfs.FormatError, match=r"extension type ours\.money"):
        read(extension("ours.money", pyarrow.array([250])))


def test_hdf5_tables_are_found_and_chosen(read, tmp_path):
    rows = np.array(
        [(1, ("é".encode(), 2.5))], [("id", ">i4"), ("about", [("name", "S4"), ("x", "f4")])]
    )
    with h5py.File(tmp_path / "a", "w") as top:
        top["deep/stars"], top["bins"] = rows, np.arange(3.0)
    expected = {"id": [1], "about.name": ["é"], "about.x": [2.5]}
    assert read(tmp_path / "a", variable="/deep/stars")[0] == expected
    with pytest.warns(elfs.ELFSWarning, match="bins .beside the table deep/stars"):
        assert read(tmp_path / "a", axes=["id"])[0] == expected
    with pytest.warns(elfs.ELFSWarning, match="deep/stars .not numbers"):
        elfs.convert(tmp_path / "a", tmp_path / "b").close()
    assert read(write(stars(), tmp_path / "c", "hdf5", path="t"))[0]["mag"] == [None, 7.5]
