"""The examples in the manual and in samples/ run as written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import proofs

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
README, *MANUAL = (page for page in PAGES if EXAMPLE.search(page.read_text()))


@pytest.mark.parametrize("page", [README, *proofs(*MANUAL)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {"__name__": "manual"}
    for language, code in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            subprocess.run(["sh", "-ec", code], check=True)


def test_the_readme_prints_what_it_shows_each_time(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code, shown = re.search(
        r"```python\n(.*?)```\s+```text\n(.*?)```", README.read_text(), re.S
    ).groups()
    for _ in range(2):
        exec(code, {})
        assert capsys.readouterr().out == shown


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_papers_table_names_code_that_exists():
    paths = re.findall(r"`(\w+/[\w/.]*)`", (ROOT / "docs" / "papers.md").read_text())
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.proof
@pytest.mark.parametrize("sample", sorted(ROOT.glob("samples/*.py")), ids=lambda path: path.name)
def test_samples_run(sample, tmp_path):
    assert subprocess.check_output([sys.executable, "-W", "error", sample], cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_architecture_names_code_that_exists():
    page = (ROOT / "docs" / "architecture.md").read_text()
    paths = re.findall(r"`((?:elfs|filetypes|queries|tests|docs)/[\w/.]*)`", page)
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / path).exists()] == []
