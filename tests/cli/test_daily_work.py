"""The commands that list, flag and sum up visibilities."""

import csv
import json

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from tests.filetypes.daily import made_up

RECORDS = made_up.records()
WEIGHTS = RECORDS["weight"]
OF_A2 = WEIGHTS[(RECORDS["ant1"] == 2) | (RECORDS["ant2"] == 2)]


@pytest.fixture
def path(tmp_path):
    made_up.stored(tmp_path / "a.plop", RECORDS).close()
    return tmp_path / "a.plop"


def rows(text):
    return [line.split() for line in text.splitlines()]


def negatives(path):
    with elfs.open(path) as file:
        return np.signbit(QueryWindow(file).read()["weight"]).sum()


def test_info_reads_like_a_log(run, path):
    printed, last = run("info", path).out, WEIGHTS[made_up.scan_of(RECORDS) == 3]
    scan = f"3 2023-02-26 00:16:40.0 00:18:00.0 Q {len(last)} {(last <= 0).mean():.1%}"
    assert scan.split() in rows(printed)
    assert ["2", "A2", f"{(OF_A2 <= 0).mean():.1%}"] in rows(printed)
    assert "02:00:00.00000 +20:00:00.0000" in " ".join(printed.split())
    assert printed.index("Scans") < printed.index("Antennas") < printed.index("Layout")
    assert "Scans" not in run("info", path, "--layout").out


def test_a_source_has_the_log_of_its_conversion(run, tmp_path):
    elfs.simulate_uvfits("b.uvfits", 30, channels=4, antennas=5)
    direct = run("info", "b.uvfits").out.splitlines()
    assert [one.name for one in tmp_path.iterdir()] == ["b.uvfits"]
    run("convert", "b.uvfits", "b.plop")
    assert len(direct) > 30
    assert run("info", "b.plop").out.splitlines()[1 : len(direct)] == direct[1:]


@pytest.mark.parametrize("width", [45, 80, 200])
def test_a_table_fits_the_terminal_and_has_names(run, path, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    chosen = "--set", "baseline=A1-A3", "--set", "pol=LL", "--set", "scan=3", "--sort-by", "time"
    printed = run("query", path, *chosen)
    assert max(map(len, printed.out.splitlines())) <= width
    assert rows(printed.out)[-1][:3] == ["00:18:00.0", "A1-A3", "LL"]
    assert ("no room for" in printed.err) == (width < 200)
    record = json.loads(run("query", path, *chosen, "--json").out.splitlines()[0])
    assert (record["baseline"], record["pol"]) == (259, -2)


def test_flags_are_tried_set_and_undone(run, path):
    content, before = path.read_bytes(), negatives(path)
    count, weightless = (~np.signbit(OF_A2)).sum(), (OF_A2 == 0).sum()
    said = f"{count:,} more samples, of which {weightless:,} had no weight"
    flag = "flag", path, "--set", "antenna=A2", "--save", "archive"
    assert f"Would flag {said}" in run(*flag, "--dry-run").out
    assert path.read_bytes() == content
    printed = run(*flag).out
    assert f"Flagged {said}" in printed
    assert printed.endswith("\n\nSaved versions: archive\n")
    assert ["2", "A2", *[f"{OF_A2.size:,}"] * 2, "100.0%"] in rows(printed)
    assert negatives(path) == before + count
    assert json.loads(run("flag", path, "--restore", "archive", "--json").out)["changed"] == count
    assert negatives(path) == before


@pytest.mark.parametrize("arguments", [(), ("--summary", "--set", "scan=2")])
def test_a_summary_changes_nothing(run, path, arguments):
    content = path.read_bytes()
    found, own = json.loads(run("flag", path, *arguments, "--json").out), made_up.scan_of(RECORDS)
    (scan,) = (one for one in found["scan"] if one["scan"] == 2)
    assert scan["flagged"] == (WEIGHTS[own == 2] <= 0).sum()
    assert path.read_bytes() == content


def test_an_exception_that_spares_nothing_is_pointed_out(run, path):
    assert "spares no records: scan=9" in run("flag", path, "--not", "scan=9", "--dry-run").err
    assert not run("flag", path, "--not", "scan=2", "--dry-run").err


@pytest.mark.filterwarnings("default::elfs.ELFSWarning")
def test_a_number_that_is_another_antennas_name_warns(run, path):
    with elfs.open(path, "r+") as file:
        file.write_header(antennas=[{"number": n, "name": str(n + 1)} for n in range(1, 5)])
    for condition, baseline, warns in ("2-3", 515, True), ("'2'-'3'", 258, False):
        printed = run("query", path, "--set", f"baseline={condition}", "--count")
        assert int(printed.out) == (RECORDS["baseline"] == baseline).sum()
        assert ("the one named 2 has the number 1" in printed.err) == warns


def test_unflagging_everything_must_be_asked_for(run, path):
    assert "--all" in run("flag", path, "--unflag", status=1).err
    run("flag", path, "--unflag", "--all")
    assert negatives(path) == 0


def test_statistics_go_out_as_csv(run, path):
    chosen = "--not", "auto=true", "--statistics", "amp", "--by", "pol"
    found = list(csv.DictReader(run("query", path, *chosen, "--format", "csv").out.splitlines()))
    assert [one["name"] for one in found] == ["RR", "LL", "RL", "LR"]
    own = RECORDS[(RECORDS["pol"] == -2) & (RECORDS["ant1"] != RECORDS["ant2"])]
    is_used = (own["weight"] > 0) & np.isfinite(own["weight"])
    assert float(found[1]["mean"]) == pytest.approx(np.nanmean(abs(own["vis"][is_used])))
    assert rows(run("query", path, *chosen).out)[2][:3] == [
        "-2",
        "LL",
        f"{int(found[1]['count']):,}",
    ]


@pytest.mark.parametrize(
    "command", [("query",), ("query", "--count"), ("export", "b.npy"), ("flag",)]
)
@pytest.mark.parametrize(
    ("conditions", "said"),
    [
        (["scan=9", "pol=RR"], "scan=9 matches nothing (the file has scans 1 to 3)"),
        (["scan=1", "pol=RR", "source=Q"], "scan=1 and source=Q each match something"),
    ],
)
@pytest.mark.filterwarnings("default::elfs.ELFSWarning")
def test_an_empty_result_names_its_cause(run, path, command, conditions, said):
    chosen = [word for one in conditions for word in ("--set", one)]
    assert said in run(command[0], path, *command[1:], *chosen).err
