"""CSV as people save it."""

import datetime

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

import elfs
from elfs import QueryWindow

CLEAN = 'id,name,flux,seen\n1,"Café, A",1234.5,2024-01-31\n2,B,-0.25,2024-02-01\n'
ROWS = [
    (1, "Café, A", 1234.5, datetime.date(2024, 1, 31)),
    (2, "B", -0.25, datetime.date(2024, 2, 1)),
]
SEMICOLONS = "id;name;flux;seen\n1;Café, A;1.234,5;31.01.2024\n2;B;-0,25;01.02.2024\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a").write_bytes(content if isinstance(content, bytes) else content.encode())
        with elfs.convert(tmp_path / "a", tmp_path / "b", overwrite=True, **options) as file:
            return QueryWindow(file).sort_by(file.dtype.names[0]).read()

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r").rstrip(),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-0.25", " \u22120.25 "),
        CLEAN.replace("2024-01-31", "1/31/2024").replace("2024-02-01", "2/1/2024"),
        "Survey of sources,,,\nmade today\n\n" + CLEAN,
        "# a comment, with, three, commas\n" + CLEAN,
        CLEAN + CLEAN.partition("\n")[0],
        "#" + CLEAN.replace("\n2", "\n# a remark\n2"),
        CLEAN.replace("seen\n", "seen\n--,----,----,----\n"),
        'id name flux seen\n1 "Café, A" 1234.5 2024-01-31\n2 B -0.25 2024-02-01\n',
        "  id  name      flux  seen\n   1  Café, A  1234.5  2024-01-31\n   2  B  -0.25  2024-02-01",
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        SEMICOLONS.replace(";", "\t"),
    ],
    ids=repr,
)
def test_each_form_gives_the_clean_result(read, content):
    records = read(content)
    assert (records.dtype.names, records.tolist()) == (("id", "name", "flux", "seen"), ROWS)


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ("a,b\n1,é\n".encode("cp1252"), "--encoding", {"encoding": "cp1252"}, "é"),
        ('a,b\n1,"1,234"\n', "'1,234' in column 'b'.*--decimal", {"decimal": "."}, 1234),
        ("a;b\n1;1.234\n", "--decimal", {"decimal": "."}, 1.234),
        (
            "a,b\n1,01/02/2024\n",
            "--date-format",
            {"date_format": "%m/%d/%Y"},
            datetime.date(2024, 1, 2),
        ),
        ('a,b\n1,"1,2"\n', "a number or a list", {"text": "b"}, "1,2"),
        ("0,1\n1.0,2.5\n", "--header-rows", {"header_rows": 1}, 2.5),
        ("a,b,c,d\n1,2.5\n1,2.5\n", "--skip-lines", {"skip_lines": 1, "header_rows": 0}, 2.5),
    ],
)
def test_what_is_ambiguous_is_named_with_its_option(read, content, message, options, value):
    with pytest.raises(elfs.FormatError, match=message):
        read(content)
    assert set(read(content, **options).tolist()) == {(1, value)}


def test_text_that_looks_like_numbers_stays_text(read):
    records = read(f"a,zip,id,big,ok,t\n1,007,{10**25},{2**63},TRUE,2024-01-01 10:00:00.5\n")
    moment = datetime.datetime(2024, 1, 1, 10, 0, 0, 500_000)
    assert records.tolist() == [(1, "007", str(10**25), 2**63, True, moment)]


@pytest.mark.proof
def test_the_type_follows_from_every_cell(read):
    records = read("a,b,c\n" + "1,2,x\n" * 400_000 + "2,2.5,longer\n3,N/A,\n")
    np.testing.assert_array_equal(records["b"][-3:], [2, 2.5, np.nan])
    assert records["c"][-3:].tolist() == ["x", "longer", ""]


def test_oddities_are_reported(read):
    with pytest.warns(elfs.ELFSWarning, match="kept as text because of '<0.1'"):
        assert read("a,b\n1,2\n2,3\n3,4\n4,<0.1\n")["b"][0] == "2"
    with pytest.warns(elfs.ELFSWarning, match="no header row"):
        assert read("1,2.5\n3,4.5\n").tolist() == [(1, 2.5), (3, 4.5)]
    with pytest.warns(elfs.ELFSWarning, match="taken to give units: deg, Jy"):
        assert read("a,b\n[deg],Jy\n1,2\n3,4\n").tolist() == [(1, 2), (3, 4)]
    with pytest.raises(elfs.FormatError, match="has 3 cells, not 2: '5,6,7'"):
        read("a,b\n1,2\n3,4\n5,6,7\n")


def column(read, *cells, **options):
    """What becomes of some cells, beside a column that numbers them."""
    rows = "".join(f"{at}\t{cell}\n" for at, cell in enumerate(cells))
    return read(f"n\tx\n{rows}", **options)["x"]


@pytest.mark.filterwarnings("ignore:.*kept as text")
@pytest.mark.parametrize(
    "cells",
    [
        ("-00", "+05", "-12"),
        ("1E5", "2D3"),
        ("1e400", "2.5"),
        ("1e-400", "2.5"),
        ("58000.12345678901234567", "1.5"),
        ("38655544960000123", "0.5"),
        ("(5)", "7"),
        ("5-", "7"),
        ("+4912345678901", "+4412345678901"),
        ("192.168.100.200", "192.168.100.201"),
        ("555 123 456", "555 123 457"),
        ("31/04/2024", "13/05/2024"),
        ("25/12/50", "26/12/50"),
        ("2016-12-31T23:59:60", "2017-01-01T00:00:00"),
        ("9999-01-01T00:00:00.123456789",),
        ("NA", "None"),
        ("Nan", "Inf"),
        ("0x10", "11"),
        ('"12"', '"13"'),
    ],
    ids=str,
)
def test_a_cell_stays_text_if_a_type_would_change_it(read, cells):
    assert column(read, *cells).tolist() == [cell.strip('"') for cell in cells]


def test_numbers_keep_every_digit_and_sign(read):
    long = 4295806720123456789
    assert column(read, long, "nan", f"{long + 2}.0")[[0, 2]].tolist() == [long, long + 2]
    assert np.signbit(column(read, "-0", "5")).tolist() == [True, False]
    assert column(read, f"{0.1:.18e}", f"{2.0**70:f}", "1E5").tolist() == [0.1, 2.0**70, 1e5]
    assert column(read, "58000.12345678901234567", decimal=".").tolist() == [
        58000.12345678901234567
    ]
    assert column(read, "1", "2", text="x").tolist() == ["1", "2"]


@pytest.mark.proof
def test_a_late_fraction_does_not_round_earlier_identifiers(read):
    with pytest.warns(elfs.ELFSWarning, match="no header"):
        found = read("1,38655544960000123\n" + "2,5\n" * 600_000 + "3,0.5\n")
    assert found["col2"][[0, -1]].tolist() == ["38655544960000123", "0.5"]


@pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")
@pytest.mark.parametrize(
    ("content", "names", "count"),
    [
        (",flux\n2024-01-01,1.5\n2024-01-02,2.5\n", "col1 flux", 2),
        (",0,1\n0,1.5,2.5\n1,3.5,4.5\n", "col1 0 1", 2),
        ("M31,10.5,41.25\nM1,83.5,22.0\n", "col1 col2 col3", 2),
        ("land,2020,2021\nA,5,6\nB,7,8\n", "land 2020 2021", 2),
        ("name,x,y\na,nan,--\nb,1.5,3\nc,2.5,4\n", "name x y", 3),
        ("name,x,y\na,bad,bad\nb,1.5,3\nc,2.5,4\n", "name x y", 3),
        ("x,y\n,\n1.5,2\n,\n", "x y", 3),
        ("x,y\n1.5,2.0\n,\n,\n", "x y", 3),
        ("id,y\n1,2.0\n,\n,\n", "id y", 1),
        (",\n1.5,2\n", "col1 col2", 2),
        ('x\n1.5\n""\n2.5\n', "x", 3),
        ("a,b\nc,d\na,b\n", "a b", 2),
        ("[Fe/H],<z>\n1,2\n", "[Fe/H] <z>", 1),
        ("[3.6],[4.5]\n1,2\n", "[3.6] [4.5]", 1),
        ("n,x\n1,a\n#2,b\n3,c\n# so, far\n", "n x", 3),
        ("V,B\n12.5,13.1\n---,\n11.0,11.5\n", "V B", 3),
        ("A INDEF INDEF\nB 1.5 2.5\nC 2.5 3.5\n", "col1 col2 col3", 3),
        ("# time mag err\n# HJD mag mag\n1 2 3\n", "time mag err", 1),
        ("# RA DEC\n# J2000 coordinates\n1 2\n", "RA DEC", 1),
        ('"a" "b"\n"1" 1.5 "x"\n"2" NA NA\n', "col1 a b", 2),
        ("+---+---+\n| a | b |\n+---+---+\n| 1 | 2 |\n| 3 | 4 |\n+---+---+\n", "a b", 2),
        ("# ra dec\n", "ra dec", 0),
        ("colour,n\n#ff0000,1\n#00ff00,2\n", "colour n", 2),
        ('"x" "y"\n"1" 1.5 2\n"2" 2.5 3\n', "col1 x y", 2),
        ("# made by hand\n1 2 3\n4 5 6\n", "col1 col2 col3", 2),
        ("# ra dec\n# deg deg\n 1.5   2\n11.5  12\n# end\n", "ra dec", 2),
        ("a b c\n1  3\n4 5 6\n", "a b c", 2),
        ('name\tx\n"Big" star\t1\n"\t2\n', "name x", 2),
        ("name\nM 31\nM 1\n", "name", 2),
    ],
    ids=repr,
)
def test_every_line_is_accounted_for(read, content, names, count):
    records = read(content)
    assert (records.dtype.names, len(records)) == (tuple(names.split()), count)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("star,north\nstar,south\n", "could be data or the names"),
        ("name,\na,b\nc,d\n", "a title or the names"),
        ("1,2\n3,4,5\n6,7,8\n", "lacks one of 3 cells"),
        ("#a,1\nb,2\nc,3\n", "data or a comment"),
        ("name mag\nNGC 224 3.4\nNGC 598 5.7\n", "do not match the 3 columns"),
        ("3\n1 2.5 3\n4 5.5 6\n", "looks like columns"),
        (
            "Dear reader, this is\nno table. It is a letter\nthat somebody left here\n",
            "looks like prose",
        ),
        ("name;mag;refs\nA;12.345;1,2\nB;9.870;3\n", "--decimal"),
        ("a\tb\n---\t---\n1\t2\n3\t4\n\nc\td\n---\t---\n5\t6\n", "a second table"),
        ("#\n", "has no columns"),
        ('{"a": [1, 2]}', "looks like JSON"),
        ("<!DOCTYPE html>\n<p>Not found</p>", "looks like HTML"),
        ("a,b\n" + "1,x\n" * 3000 + '2,"y\n3,z\n', "never closes"),
    ],
    ids=lambda one: one[:20],
)
def test_what_might_cost_a_row_is_refused(read, content, said):
    with pytest.raises(elfs.FormatError, match=said):
        read(content)


def test_titles_comments_and_units_are_kept(tmp_path):
    lines = ["# A query", "", "RA\tName", "deg\t", "------\t----", "010.125\tM 1", "020.250\tM 2"]
    (tmp_path / "a").write_text("\n".join(lines))
    with elfs.convert(tmp_path / "a", tmp_path / "b") as file:
        assert (file.units, file.header["comments"]) == ({"RA": "deg"}, ["# A query"])
        assert sorted(QueryWindow(file).read().tolist()) == [(10.125, "M 1"), (20.25, "M 2")]


def test_the_options_settle_the_heading(read):
    content = "a note\n1,2\nfoo,bar\n3,4\n"
    assert read(content, skip_lines=1, header_rows=2).dtype.names == ("1", "2")
    assert read(content, skip_lines=3, header_rows=0).tolist() == [(3, 4)]
    with pytest.raises(elfs.ArgumentError, match="'idd', which is no column"):
        read("id,x\n1.10,1\n", text="idd")
    with pytest.raises(elfs.ArgumentError, match="header_rows"):
        read(content, header_rows=3)


def test_stray_spaces_are_trimmed_only_with_a_warning(read):
    with pytest.warns(elfs.ELFSWarning, match="loses the spaces around ' a'"):
        assert column(read, " a", "b", "c").tolist() == ["a", "b", "c"]
    assert column(read, " a", "b", "c", text=["x"]).tolist() == [" a", "b", "c"]


@pytest.mark.parametrize("kind", ["fixed_width_two_line", "rst"])
def test_aligned_cells_with_spaces_or_blanks_stay_in_their_columns(read, tmp_path, kind):
    table = Table({"name": ["Deneb", "M 31", "Vega"], "V": [1.25, 3.5, 0.5]})
    table["B"] = MaskedColumn([1.5, 0, 0.75], mask=[0, 1, 0])
    table.write(tmp_path / "table", format=f"ascii.{kind}")
    found = read((tmp_path / "table").read_text().replace("     \n", "\n"))
    assert (found["name"].tolist(), found["V"].tolist()) == (
        table["name"].tolist(),
        [1.25, 3.5, 0.5],
    )
    np.testing.assert_array_equal(found["B"], [1.5, np.nan, 0.75])


def test_comments_that_may_be_more_are_named(read):
    with pytest.warns(elfs.ELFSWarning, match="'#B 2.5' has a cell for each column"):
        assert len(read("name mag\nA 1.5\n#B 2.5\nC 3.5\n")) == 3
    with pytest.warns(elfs.ELFSWarning, match="rows below '# dec ra'"):
        read("# ra dec\n1 2.5\n# dec ra\n12.5 1\n")
