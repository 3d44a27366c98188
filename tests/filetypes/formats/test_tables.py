"""Tables in and out: FITS, Parquet, Arrow, pandas, astropy and npy."""

import bz2
import datetime
import decimal
import gzip
import lzma
import warnings

import h5py
import numpy as np
import pandas
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.wcs import WCS

import elfs
import elfs.base.formats
from elfs import QueryWindow
from tests.support import assert_same, points


@pytest.fixture
def convert(tmp_path):
    files = []

    def convert(source, axes=("id",), **options):
        files.append(elfs.convert(source, tmp_path / f"{len(files)}.out", axes=axes, **options))
        return QueryWindow(files[-1]).sort_by(files[-1].axes[0])

    yield convert
    for file in files:
        file.close()


def write_fits(path, columns, kind=fits.BinTableHDU):
    kind.from_columns(
        [fits.Column("id", "J" if kind is fits.BinTableHDU else "I4", array=[0, 1, 2]), *columns]
    ).writeto(path)
    return path


@pytest.mark.filterwarnings("ignore:.*several tables")
@pytest.mark.parametrize(
    ("name", "hdu"),
    [("fermi_2fgl.fits", 1), ("fermi_2fgl.fits", "gti"), ("nvss_125k.fits.gz", None)],
)
def test_real_catalogues_match_astropy_in_and_out(data, convert, tmp_path, name, hdu):
    window = convert(data / "tables" / name, None, hdu=hdu)
    elfs.export(window, tmp_path / "out.fits")
    found = window.read()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        original, exported = (
            fits.getdata(data / "tables" / name, hdu or 1),
            fits.getdata(tmp_path / "out.fits"),
        )
    assert found.dtype.names == tuple(original.names) == tuple(exported.names)
    for table in (original, exported):
        keys = original.names[:3][::-1]
        ours, theirs = (
            np.lexsort([np.asarray(one[key]) for key in keys]) for one in (found, table)
        )
        for column in table.names:
            values = np.asarray(table[column])[theirs]
            values = np.char.rstrip(values) if values.dtype.kind == "U" else values
            np.testing.assert_array_equal(found[column][ours], values, column)
        assert window.file.units == {c.name: c.unit for c in table.columns if c.unit}


def test_every_kind_of_binary_column(convert, tmp_path):
    path = write_fits(
        tmp_path / "a",
        [
            fits.Column(
                "big [u]", "K", bzero=2**63, array=np.array([0, 2**63 + 1, 2**64 - 1], "u8")
            ),
            fits.Column("u2", "I", bzero=32768, array=np.array([0, 5, 65535], "u2")),
            fits.Column("n", "I", null=-99, unit="ct", array=[1, -99, 3]),
            fits.Column("scaled", "I", null=7, array=[2, 7, 4]),
            fits.Column("name", "5A", array=["ab", " c", ""]),
            fits.Column("names", "4A", dim="(2,2)", array=[["a", "bc"]] * 3),
            fits.Column("ok", "L", array=[True, False, True]),
            fits.Column("bits", "11X", array=np.eye(3, 11, 8, dtype=bool)),
            fits.Column("grid", "6E", dim="(3,2)", array=np.arange(18).reshape(3, 2, 3)),
            fits.Column("z", "C", array=[1j, 2, 3]),
        ],
    )
    fits.setval(path, "TSCAL5", value=0.5, ext=1)
    window = convert(path)
    found = window.read()
    assert found["big [u]"].tolist() == [0, 2**63 + 1, 2**64 - 1]
    assert (found["u2"].dtype, found["u2"].tolist()) == (np.uint16, [0, 5, 65535])
    np.testing.assert_array_equal(found["scaled"], [1, np.nan, 2])
    assert (found["name"].tolist(), found["names"][0].tolist()) == (["ab", " c", ""], ["a", "bc"])
    assert (found["ok"].tolist(), found["z"][0]) == ([True, False, True], 1j)
    np.testing.assert_array_equal(found["bits"], np.eye(3, 11, 8))
    np.testing.assert_array_equal(found["grid"], np.arange(18).reshape(3, 2, 3))
    assert (window.file.nulls, window.file.units) == ({"n": -99}, {"n": "ct"})
    assert window.to_arrow()["n"].to_pylist() == [1, None, 3]
    assert window.to_pandas()["n"].isna().tolist() == [False, True, False]
    for suffix in ("fits", "parquet", "npy"):
        elfs.export(window, tmp_path / f"b.{suffix}")
        again = convert(tmp_path / f"b.{suffix}")
        for name in set(found.dtype.names) - {"n"}:
            np.testing.assert_array_equal(again.read()[name], found[name], name)
        assert again.set("n", None, 2).count_points() == (2 if suffix == "npy" else 1)


def test_an_undefined_logical_is_not_false(convert, tmp_path):
    path = write_fits(tmp_path / "a", [fits.Column("ok", "L", array=[True, False, True])])
    path.write_bytes(path.read_bytes().replace(b"\2T", b"\2\0"))
    assert convert(path).to_arrow()["ok"].to_pylist() == [1, 0, None]


def test_an_ascii_table(convert, tmp_path):
    columns = [
        fits.Column("n", "I4", array=[11, 22, 33]),
        fits.Column("s", "A3", array=["x", "", "yz"]),
    ]
    columns += [
        fits.Column("d", "D12.4", array=[1.5e30, -2, 0.25]),
        fits.Column("f", "F6.2", array=[1.25, 8, 9]),
    ]
    path = write_fits(tmp_path / "a", columns, fits.TableHDU)
    path.write_bytes(
        path.read_bytes()
        .replace(b"  22", b"    ")
        .replace(b"  8.00", b"   125")
        .replace(b"  9.00", b" " * 6)
    )
    found = convert(path).to_arrow().to_pydict()
    assert (found["n"], found["s"], found["d"]) == (
        [11, None, 33],
        ["x", "", "yz"],
        [1.5e30, -2, 0.25],
    )
    np.testing.assert_array_equal(found["f"], [1.25, 1.25, np.nan])


def test_all_columns_that_cannot_be_stored_are_named_with_their_flags(convert, tmp_path):
    uneven, mixed = [[0] * 5000, *[[]] * 9], [1, "a"] * 5
    numbers = fits.Column("id", "J", array=range(10))
    lists = [fits.Column(name, "PJ()", array=uneven) for name in ("odd one", "b")]
    fits.BinTableHDU.from_columns([numbers, *lists]).writeto(tmp_path / "a")
    sources = [
        tmp_path / "a",
        pyarrow.table({"id": range(10), "odd one": uneven, "b": ["x" * 5000] * 10}),
        pandas.DataFrame({"id": range(10), "odd one": mixed, "b": uneven}),
        Table({"id": range(10), "odd one": np.array(mixed, object), "b": np.array(uneven, object)}),
    ]
    for source in sources:
        with pytest.raises(elfs.FormatError, match="--exclude 'odd one' --exclude 'b'"):
            convert(source)
        assert convert(source, exclude=["Odd One", "b"]).read()["id"].tolist() == [*range(10)]


@pytest.mark.parametrize("form", ["fits", "arrow", "astropy", "hdf5"])
def test_lists_that_vary_are_padded_beside_their_lengths(convert, tmp_path, form):
    counts = np.array([np.uint8([255]), np.uint8([2, 0, 3]), np.uint8([])], object)
    floats = np.array([one / 2 for one in counts], object)
    columns = {
        "id": np.arange(3),
        "n": counts,
        "x": floats,
        "s": np.array(["a", "", "bcd"], object),
    }
    source = tmp_path / "a"
    if form == "fits":
        forms = {"n": "PB()", "x": "QD()", "s": "PA()"}
        write_fits(
            source, [fits.Column(name, one, array=columns[name]) for name, one in forms.items()]
        )
    elif form == "hdf5":
        kinds = [int, h5py.vlen_dtype("u1"), h5py.vlen_dtype("f8"), h5py.string_dtype()]
        with h5py.File(source, "w") as top:
            top["t"] = np.array(
                list(zip(*columns.values(), strict=True)), list(zip(columns, kinds, strict=True))
            )
    else:
        source = Table(columns) if form == "astropy" else pyarrow.table(columns).to_reader(1)
    with pytest.warns(elfs.ELFSWarning, match="padded to 3; '._length'"):
        found = convert(source).to_arrow().to_pydict()
    assert found["n"] == [[255, None, None], [2, 0, 3], [None] * 3]
    assert (found["n_length"], found["s"]) == ([1, 3, 0], ["a", "", "bcd"])
    np.testing.assert_array_equal(found["x"][:2], [[127.5, np.nan, np.nan], [1, 0, 1.5]])


def test_a_table_of_vectors_alone_gets_row_numbers(convert, tmp_path):
    Table({"wave": [np.arange(5.0)] * 2}).write(tmp_path / "a.fits")
    found = convert(tmp_path / "a.fits", None).read()
    assert (found["row"].tolist(), found["wave"][1, 4]) == ([0, 1], 4)


def test_exponents_without_a_letter_and_compressed_tables(convert, tmp_path):
    path = write_fits(
        tmp_path / "a", [fits.Column("x", "E8.1", array=[1.5e3, -2.5, 4])], fits.TableHDU
    )
    path.write_bytes(path.read_bytes().replace(b"1.5E+03", b"1.5-103").replace(b"5E+00", b"5+100"))
    assert convert(path).read()["x"].tolist() == [1.5e-103, -2.5e100, 4]
    fits.setval(write_fits(tmp_path / "b", []), "ZTABLE", value=True, ext=1)
    with pytest.raises(elfs.FormatError, match="funpack"):
        convert(tmp_path / "b")


@pytest.mark.parametrize("module", [bz2, lzma])
def test_other_compressions(convert, tmp_path, module):
    (tmp_path / "a").write_bytes(packed := module.compress(b"id,x\n1,2.5\n"))
    assert convert(tmp_path / "a").read().tolist() == [(1, 2.5)]
    (tmp_path / "a").write_bytes(packed[:-9])
    with pytest.raises(elfs.CorruptFileError, match="cut short"):
        convert(tmp_path / "a")


def test_astropy_sees_every_null_of_an_export(convert, tmp_path):
    columns = {
        kind: pyarrow.array([0, None, 5], kind)
        for kind in ("int8", "uint8", "uint16", "uint32", "uint64", "int32")
    }
    columns |= {
        "ok": [False, None, True],
        "day": [datetime.date(2024, 1, 2), None, datetime.date.max],
    }
    elfs.export(convert(pyarrow.table({"id": [0, 1, 2], **columns})), tmp_path / "a.fits")
    table = Table.read(tmp_path / "a.fits")
    assert [name for name in columns if table[name].mask.tolist() != [False, True, False]] == []
    assert table[2].as_void().tolist()[1:-1] == (5, 5, 5, 5, 5, 5, 1)


def test_the_keywords_of_a_column_follow_it_through_an_export(convert, tmp_path):
    path = write_fits(tmp_path / "a", [fits.Column(name, "E", array=[1, 20, 300]) for name in "XY"])
    with fits.open(path, "update") as hdus:
        hdus[1].header.update(TCTYP2="RA---TAN", TCTYP3="DEC--TAN", TCRVL2=10.0, TCRVL3=40.0)
        hdus[1].header.update(TCDLT2=-0.01, TCDLT3=0.02, TP2_3=0.3, TLMIN1=0, TLMIN3=0.5)
        hdus[1].header.update({"EXTNAME": "EVENTS", "TEMP1": 3.0, "HIERARCH ESO DET ID": "b"})
        hdus[1].header.add_history("Cleaned twice")
    elfs.export(convert(path).columns("Y", "X"), tmp_path / "b.fits")
    before, after = (fits.getheader(one, 1) for one in (path, tmp_path / "b.fits"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = WCS(before, keysel=["pixel"]).wcs_pix2world([[20, 300]], 1)
        found = WCS(after, keysel=["pixel"]).wcs_pix2world([[300, 20]], 1)
    np.testing.assert_array_equal(found[:, ::-1], expected)
    kept = [after[key] for key in ("TLMIN1", "EXTNAME", "TEMP1", "ESO DET ID")]
    assert (kept, str(after["HISTORY"]), "TLMIN3" in after) == (
        [0.5, "EVENTS", 3, "b"],
        "Cleaned twice",
        False,
    )


@pytest.mark.parametrize("form", ["memory", "parquet", "feather"])
def test_arrow_types(convert, tmp_path, form):
    moment = datetime.datetime(2020, 1, 2, 3, tzinfo=datetime.UTC)
    table = pyarrow.table(
        {
            "id": [0, 1, 2],
            "big": [2**62 + 1, None, -5],
            "name": pyarrow.array(["a", None, "long é"]).dictionary_encode(),
            "when": pyarrow.array([moment, None, moment], pyarrow.timestamp("ms", "Europe/Paris")),
            "day": [moment.date()] * 3,
            "flag": [True, False, None],
            "price": [decimal.Decimal("1.10"), None, decimal.Decimal("3.25")],
            "pair": [[1.0, 2.0]] * 3,
        }
    )
    source = pyarrow.RecordBatchReader.from_batches(table.schema, table.to_batches(1))
    if form != "memory":
        source = tmp_path / "a"
        write = pyarrow.parquet.write_table if form == "parquet" else pyarrow.feather.write_feather
        write(table, source)
    window = convert(source)
    found = window.to_arrow().to_pydict()
    assert (found["big"], found["name"]) == ([2**62 + 1, None, -5], ["a", "", "long é"])
    assert found["when"] == [moment.replace(tzinfo=None), None, moment.replace(tzinfo=None)]
    assert (found["flag"], found["price"][0], found["pair"][0]) == ([1, 0, None], 1.1, [1, 2])
    assert (
        window.set("day", "2020-01-02").set("name", "long é").set("big", None, 0).count_points()
        == 1
    )


@pytest.mark.parametrize("order", [("real", "imag"), ("imag", "real")])
def test_the_parts_of_a_complex_number_go_by_name(convert, order):
    kind = pyarrow.struct([(name, pyarrow.float64()) for name in order])
    table = pyarrow.table({"id": [1], "z": pyarrow.array([{"real": 3, "imag": 4}], kind)})
    assert convert(table).read()["z"].tolist() == [3 + 4j]


def test_pandas_and_astropy(convert):
    frame = pandas.DataFrame({"z": [1j, 2], "n": pandas.array([None, 4], "Int16"), 7: ["a", "b"]})
    found = convert(frame.rename_axis("id"), ["7"]).to_arrow().to_pydict()
    assert (found["id"], found["n"], found["z"][0]["imag"]) == ([0, 1], [None, 4], 1)
    table = QTable({"id": [1, 2] * units.km, "n": MaskedColumn([5, 6], mask=[1, 0])})
    table["t"] = Time(["2020-01-01", "2021-01-01"])
    window = convert(table)
    assert (window.file.units, window.to_arrow()["n"].to_pylist()) == ({"id": "km"}, [None, 6])
    assert window.set("t", "2020-06-01", None).count_points() == 1


def test_several_sources_of_different_forms_and_then_one_more(convert, tmp_path):
    records = points(9000)
    np.save(
        tmp_path / "a.npy",
        records[:3000].astype([("x", ">f8"), ("y", "i2"), ("z", "f4"), ("id", "i8")]),
    )
    (tmp_path / "a").write_bytes(gzip.compress((tmp_path / "a.npy").read_bytes()))
    Table(records[3000:5000])[["id", "z", "y", "x"]].write(tmp_path / "b", format="fits")
    file = convert([tmp_path / "a", tmp_path / "b", records[5000:8000]], memory="256KiB").file
    with elfs.convert(pandas.DataFrame(records[8000:]), file.path, append=True) as longer:
        assert_same(QueryWindow(longer).read(), records)
    with pytest.raises(elfs.ArgumentError, match=r"differ in the columns \['z'\]"):
        convert([records, records[["x", "y", "id"]]])


@pytest.mark.parametrize("suffix", ["fits", "parquet", "npy", "csv", "tsv"])
@pytest.mark.parametrize("count", [0, 30_000])
def test_exports_stream_and_come_back(make, convert, tmp_path, suffix, count):
    with elfs.open(make(points(30_000), ["x"]).path, memory="256KiB") as file:
        elfs.export(QueryWindow(file).limit(count), tmp_path / f"a.{suffix}")
    found = convert(tmp_path / f"a.{suffix}").read()
    assert_same(found.astype(points(0).dtype), points(30_000)[:count])


@pytest.mark.parametrize("suffix", ["fits", "parquet", "npy", "npy.gz"])
def test_a_file_cut_short_gets_one_line_and_leaves_nothing(make, tmp_path, suffix):
    path = tmp_path / "in" / f"a.{suffix.removesuffix('.gz')}"
    path.parent.mkdir()
    elfs.export(QueryWindow(make(points(5000), ["x"])), path)
    whole = gzip.compress(path.read_bytes()) if suffix.endswith("gz") else path.read_bytes()
    for content in (whole[: len(whole) // 2], whole[:11], b"404: Not Found, sorry\n", b"\0\1\2"):
        path.write_bytes(content)
        with pytest.raises((elfs.CorruptFileError, elfs.FormatError), match=r"^[^\n]*a\.[^\n]*$"):
            elfs.convert(path, path.with_name("out"))
        assert list(path.parent.iterdir()) == [path]


def test_an_application_adds_a_format(convert, tmp_path, monkeypatch):
    monkeypatch.setattr(elfs.base.formats, "_formats", dict(elfs.base.formats._formats))

    class Words(elfs.Format):
        name, suffixes = "words", (".words",)

        def recognises(self, start):
            return start.startswith(b"WORDS")

        def read(self, device, options):
            return np.array(
                [(word,) for word in device.read(6, device.size() - 6).split()], [("id", "S9")]
            )

        def write(self, window, stream, progress):
            stream.write(b" ".join([b"WORDS", *(word for batch in window for word in batch["id"])]))

    (tmp_path / "a").write_text("WORDS b a")
    elfs.export(convert(tmp_path / "a"), tmp_path / "b.words")
    assert (tmp_path / "b.words").read_text() == "WORDS a b"


def test_duckdb_and_polars_read_a_window(visibilities):
    duckdb, polars = pytest.importorskip("duckdb"), pytest.importorskip("polars")
    window = QueryWindow(visibilities).set("antenna", 3).prefetch()
    records = window.read()
    count, total = duckdb.sql('SELECT count(*), sum(vis[1][1].real) FROM "window"').fetchall()[0]
    assert (count, total) == (len(records), pytest.approx(records["vis"].real.sum(dtype=float)))
    np.testing.assert_array_equal(polars.DataFrame(window)["u"], records["u"])
