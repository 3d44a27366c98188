"""The `elfs` command."""

import csv
import io
import json
import os
import pty
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from tests.fits_fixtures import antenna_table, table, uvfits
from tests.support import flip

ELFS = [sys.executable, "-m", "elfs"]


def test_convert_info_and_verify(run, observation):
    source = observation.with_suffix(".uvfits")
    assert "280,800 records by baseline, time" in run("convert", source, "--axes=baseline,time").out
    assert "--overwrite" in run("convert", source, status=1).err
    run("convert", source, "obs.plop", "--overwrite", "--memory", "8MB", "--type", "line")
    described = run("info", "obs.plop").out
    assert all(word in described for word in ("IFLinePLOPFile", "3C286", "VA27", "utilization"))
    assert json.loads(run("info", "obs.plop", "--json").out)["stats"]["records"] == 280_800
    assert "intact" in run("verify", "obs.plop").out
    flip("obs.plop", 500_000)
    assert run("verify", "obs.plop", status=1).out.startswith("damaged: page")
    assert "lost: page" in run("verify", "obs.plop", "--salvage", "saved.plop").out
    assert "intact" in run("verify", "saved.plop").out


def test_grid_append_and_compact(run):
    for name, seed in (("a", 0), ("b", 1)):
        elfs.simulate_uvfits(name, 3 + seed, seed=seed)
    assert "IFGridFile" in run("convert", "a", "all", "--type", "grid", "--axes", "u,v").out
    assert "9,828 records" in run("convert", "b", "all", "--append").out
    assert run("query", "all", "--set", "baseline=3-9", "--count").out == "28\n"
    with elfs.open("all", "r+") as file:
        file.delete(QueryWindow(file).set("antenna", 1))
        assert "already open for writing" in run("compact", "all", status=1).err
    assert "9,100 records by time, 728 deleted" in run("compact", "all", "--axes", "time").out


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("time=0.3:0.4", (0.3, 0.4)),
        ("u=:-100", (None, -100)),
        ("u=-5..5", (-5, 5)),
        ("time=2024-03-20T06:00:2024-03-20T07:30:00", (0.25, 0.3125)),
        ("time=2024-03-20T12:00:", (0.5, None)),
        ("pol=RR,-2", ([-1, -2],)),
        ("baseline=3-9,VA01-VA02", ([777, 258],)),
        ("antenna=3", (3,)),
        ("source=J1310+3220", (2,)),
    ],
)
def test_conditions(run, visibilities, text, arguments):
    expected = QueryWindow(visibilities).set(text.partition("=")[0], *arguments).count_points()
    assert 0 < expected < len(visibilities)
    assert run("query", visibilities.path, "--set", text, "--count").out == f"{expected}\n"


def test_every_output_holds_the_same_records(run, visibilities):
    expected = QueryWindow(visibilities).set("baseline", (3, 9)).sort_by("pol").sort_by("u").read()
    query = ["query", visibilities.path, "--set", "baseline=3-9", "--sort-by", "pol,u:asc"]
    run(*query, "-o", "a.npy")
    assert np.load("a.npy").tobytes() == expected.tobytes()
    run(*query, "-o", "a.csv")
    rows = np.genfromtxt("a.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(rows["time"], expected["time"])
    np.testing.assert_array_equal(rows["vis_imag"].astype("f4"), expected["vis"].imag.ravel())
    lines = run(*query, "--json", "--limit", 3, "--columns", "u").out.splitlines()
    assert [json.loads(line) for line in lines] == [{"u": u} for u in expected["u"][:3].tolist()]
    shown = run(*query)
    assert (len(shown.out.splitlines()), "20 of 800" in shown.err) == (21, True)
    assert json.loads(run(*query, "--explain", "--json").out)["records"] >= 800


def test_text_stays_text(run, make, tmp_path):
    names = ["=1+1", 'a,"b"\nc', "\x1b[2J[bold]", "-3", "é"]
    file = make(np.rec.fromarrays([-np.arange(5.0), names], names=["x", "@name"]), ["x"])
    query = ["query", file.path, "--sort-by", "x:desc"]
    rows = list(csv.reader(io.StringIO(run(*query, "--format", "csv").out)))
    assert [row[1] for row in rows] == ["'@name", "'=1+1", *names[1:3], "'-3", "é"]
    assert rows[2][0] == "-1.0"
    assert r"\x1b[2J[bold]" in run(*query).out
    uvfits(tmp_path / "in", [("UU", 0)], tables=[antenna_table({1: b"\x1b[2J"})])
    run("convert", "in", "out")
    assert r"1  \x1b[2J" in run("info", "out").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("query absent.plop", "absent.plop: No such file"),
        ("query obs.plop --set tme=1", "did you mean 'time'"),
        ("query obs.plop --set time", "KEY=VALUE"),
        ("query obs.plop --set u=1:x", "cannot take 'x'"),
        ("query obs.plop --memory lots", "such as"),
        ("query obs.plop --step 0", "at least 1"),
        ("query obs.plop -o a.xls", "the formats are"),
        ("query obs.plop -o obs.plop --format npy --overwrite", "being queried"),
        ("query obs.plop -o no/a.csv", "No such file"),
        ("query obs.plop --bogus", "unrecognized"),
        ("convert obs.plop b.plop", "already an ELFS file"),
        ("frobnicate", "invalid choice"),
    ],
)
def test_a_mistake_gives_one_line(run, observation, arguments, message):
    shutil.copy(observation, "obs.plop")
    printed = run(*arguments.split(), status=2 if message[:2] in ("un", "in") else 1)
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err
    assert os.listdir() == ["obs.plop"]


def test_a_warning_is_one_line(tmp_path):
    uvfits(tmp_path / "in", [("UU", 0)], tables=[table("AIPS FG", {"SOURCE": [0]})])
    done = subprocess.run([*ELFS, "convert", "in"], cwd=tmp_path, capture_output=True, check=True)
    assert done.stderr.startswith(b"elfs: warning: in has a flag table")
    assert done.stderr.count(b"\n") == 1


def test_a_terminal_gets_a_progress_bar(observation, tmp_path):
    ours, theirs = pty.openpty()
    command = [*ELFS, "convert", observation.with_suffix(".uvfits"), tmp_path / "a"]
    environment = {**os.environ, "TERM": "xterm", "TTY_INTERACTIVE": "1"}
    with subprocess.Popen(command, stderr=theirs, stdout=subprocess.DEVNULL, env=environment):
        os.close(theirs)
        drawn = b""
        with open(ours, "rb", 0) as terminal, pytest.raises(OSError, match="Input/output"):  # noqa: PT012
            while True:
                drawn += terminal.read(4096)
    assert b"Writing" in drawn
    assert b"100%" in drawn


def test_a_closed_pipe_is_no_error(observation):
    command = [*ELFS, "query", observation, "--format", "csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"time,")
        process.stdout.close()
        assert process.stderr.read() == b""


def test_a_query_imports_nothing_heavy(observation):
    command = [sys.executable, "-X", "importtime", *ELFS[1:], "query", observation, "--count"]
    imports = subprocess.run([*command, "--set", "antenna=VA03"], capture_output=True).stderr
    assert b"numpy" in imports
    assert not [name for name in (b"astropy", b" rich", b"pyarrow") if name in imports]


@pytest.mark.filterwarnings("ignore:.*seems to be in")
def test_export_plot_and_advise(run, observation):
    run("export", observation, "part.uvfits", "--set", "antenna=3", "--set", "pol=RR,LL")
    run("query", observation, "--set", "antenna=4", "--set", "pol=RR,LL", "-o", "more.uvfits")
    assert "20,800 records" in run("convert", "part.uvfits", "more.uvfits", "both.plop").out
    run("plot", "both.plop", "layout", "--set", "time=0.3:0.4")
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    advice = run("advise", "part.uvfits", "--set", "u=0:10 & v=0:50").out.splitlines()
    assert advice[-1].startswith("elfs convert part.uvfits")
    assert re.search("by (u, v|v, u);", run(*shlex.split(advice[-1])[1:]).out)


def test_a_table_says_what_was_chosen_and_a_forgotten_target_costs_nothing(run):
    for name in "ab":
        Path(f"{name}.csv").write_text("id,ra,dec,n\n1,10.5,3,\n2,11.5,4,7\n")
    assert "axes ra, dec" in run("convert", "a.csv").err
    assert run("query", "a.plop", "--columns", "n").out.split() == ["n", "null", "7"]
    assert "not an ELFS file" in run("convert", "a.csv", "b.csv", "--overwrite", status=1).err
    assert Path("b.csv").read_text() == Path("a.csv").read_text()


def test_demo(run):
    printed = run("demo", "--times", 40, "--keep", "kept").out
    assert "56,160 records" in printed
    assert printed.count(" ms") == 8
    assert sorted(os.listdir("kept")) == ["demo.plop", "demo.uvfits"]
