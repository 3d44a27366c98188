"""Runs CASA, which lives in the readers' environment, as it clashes with python-casacore."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

from benchmarks.measure import Timed

_PYTHON = Path(__file__).parents[1] / ".venv-readers" / "bin" / "python"
_PROGRAM = Path(__file__).with_name("casa_program.py")
_SETTINGS = """
import casadata
measurespath = casadata.datapath
measures_auto_update = data_auto_update = False
skipnetworkcheck = nologfile = True
"""


def casa(task: str, path: Path, *given: Any) -> Timed:
    """A function of `casa_program`, timed after CASA has started."""
    (settings := path.with_name("casa_settings.py")).write_text(_SETTINGS)
    command = [_PYTHON, "-P", _PROGRAM, task, json.dumps([path, *given], default=str)]
    variables = os.environ | {"CASASITECONFIG": str(settings)}
    said = subprocess.run(
        list(map(str, command)), env=variables, cwd=path.parent, capture_output=True, check=True
    )
    return Timed(*json.loads(said.stdout.splitlines()[-1]))
