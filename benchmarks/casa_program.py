"""What CASA's tasks ask of its tools. It prints the seconds that one takes, and its result."""

import json
import sys
import time
from typing import Any

import casatools


def importuvfits(source: str, target: str) -> None:
    """Make a Measurement Set."""
    (tool := casatools.ms()).fromfits(target, source)
    tool.close()


def mstransform(source: str, target: str, seconds: float, channels: int) -> None:
    """Average in time and channels."""
    settings = {"inputms": source, "outputms": target, "datacolumn": "DATA", "usewtspectrum": True}
    in_time = {"timeaverage": True, "timebin": f"{seconds}s", "timespan": ""}
    tool = casatools.mstransformer()
    tool.config(settings | in_time | {"chanaverage": True, "chanbin": channels})
    tool.open()
    tool.run()
    tool.done()


def flagdata(path: str, mode: str, selection: dict[str, str]) -> Any:
    """Like the task, it narrows the set to the selection before it runs. It saves no backup."""
    (tool := casatools.agentflagger()).open(path)
    tool.selectdata(**selection)
    tool.parseagentparameters({"mode": mode, **selection})
    tool.init()
    reports = tool.run(mode != "summary", True)
    tool.done()
    return reports["report0"] if mode == "summary" else None


def visstat(path: str, quantiles: bool) -> Any:
    """Those of the unflagged amplitudes. The task finds quantiles too, unless told otherwise."""
    (tool := casatools.ms()).open(path)
    (figures,) = tool.statistics("DATA", "amp", useflags=True, doquantiles=quantiles).values()
    tool.close()
    return [figures[name] for name in ("npts", "mean", "stddev", "min", "max")]


if __name__ == "__main__":
    started = time.perf_counter()
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print(json.dumps([time.perf_counter() - started, result]))
