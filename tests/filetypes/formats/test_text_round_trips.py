"""Tables that pandas, astropy, NumPy and ELFS write as text come back equal, names included."""

import csv
import warnings
from functools import partial

import numpy as np
import pandas
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import elfs
from elfs import QueryWindow

NAMES = ["ra", "flux", "[Fe/H]", "B-V", "2MASS", "m", "id", "Δν", "x_1", "<z>"]
WORDS = ["M31", "NGC 224", "a,b", 'say "x"', "é", "x;y", "NA", "-00", "007", "1E5x", "12:30", "s"]
CELLS = {
    "i8": st.integers(-(2**63) + 1, 2**63 - 1) | st.integers(-3, 3),
    "f8": st.floats() | st.sampled_from([np.nan, 1.5, -0.0]),
    "U12": st.sampled_from(WORDS),
}


@st.composite
def tables(draw, kinds=tuple(CELLS), cells=CELLS):
    """Each ends with a column that numbers its rows. A column of text has a word somewhere."""
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    count, columns = draw(st.integers(1, 5)), {}
    for name in names:
        kind = draw(st.sampled_from(kinds))
        columns[name] = np.array(draw(st.lists(cells[kind], min_size=count, max_size=count)), kind)
        if kind == "U12" and cells is CELLS:
            columns[name][draw(st.integers(0, count - 1))] = "word"
    columns["n"] = np.arange(count)
    return np.rec.fromarrays(list(columns.values()), names=list(columns)).view(np.ndarray)


def by_pandas(records, path, **options):
    pandas.DataFrame(records).to_csv(path, **{"index": False} | options)


def by_astropy(records, path, kind, **options):
    Table(records).write(path, format=f"ascii.{kind}", overwrite=True, **options)


def by_numpy(records, path, delimiter, **options):
    forms = ["%d" if records.dtype[name].kind == "i" else "%.18e" for name in records.dtype.names]
    header = delimiter.join(records.dtype.names)
    np.savetxt(path, records, forms, delimiter, header=header, encoding="utf-8", **options)


def by_elfs(records, path, kind):
    with elfs.PLOPFile.from_records(path.with_name("own"), records, ["n"], overwrite=True) as file:
        elfs.export(QueryWindow(file), path, format=kind, overwrite=True)


def assert_comes_back(write, records, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        write(records, folder / "table")
        file = elfs.convert(folder / "table", folder / "file", axes=["n"], overwrite=True)
    with file:
        found = QueryWindow(file).sort_by("n").read()
    assert found.dtype.names[-len(records.dtype) :] == records.dtype.names
    for name in records.dtype.names:
        assert list(map(repr, found[name].tolist())) == list(map(repr, records[name].tolist()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round trips")


def named(writers):
    return pytest.mark.parametrize(
        "write", writers, ids=lambda one: f"{one.func.__name__}{one.keywords}"
    )


@named(
    [
        *(partial(by_pandas, sep=one) for one in ",;\t| "),
        *(partial(by_pandas, na_rep=one) for one in ("nan", "NULL")),
        *(partial(by_pandas, quoting=one) for one in (csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC)),
        partial(by_pandas, index=True),
        partial(by_pandas, encoding="utf-16", lineterminator="\r\n"),
        *(partial(by_astropy, kind=one) for one in ("basic", "csv", "tab", "commented_header")),
        *(partial(by_astropy, kind=one) for one in ("ecsv", "fixed_width")),
        partial(by_astropy, kind="ecsv", delimiter=","),
    ]
)
@settings(max_examples=12)
@given(records=tables())
def test_tables_come_back(write, folder, records):
    assert_comes_back(write, records, folder)


@named([partial(by_numpy, delimiter=one, comments=mark) for one in " ,\t" for mark in ("# ", "")])
@settings(max_examples=12)
@given(records=tables(("i8", "f8")))
def test_arrays_of_numbers_come_back(write, folder, records):
    assert_comes_back(write, records, folder)


ANY_TEXT = st.text(" \t\n,;'\"#=-.019aENé", max_size=5) | st.sampled_from(
    ["true", "nan", "2024-01-01"]
)


@named([partial(by_elfs, kind=one) for one in ("csv", "tsv")])
@settings(max_examples=40)
@given(records=tables(cells=CELLS | {"U12": ANY_TEXT.filter(bool)}))
def test_our_own_text_comes_back_whatever_it_looks_like(write, folder, records):
    assert_comes_back(write, records, folder)
