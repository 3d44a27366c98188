"""Reads a Measurement Set through arcae, which cannot share a process with python-casacore.

Each line of input asks for one thing, and a line of output answers it.
"""

import json
import sys
import time
from typing import Any

import arcae
import numpy as np


def index_of(given: Any) -> Any:
    """A list of numbers, or a start and a stop."""
    return np.array(given) if isinstance(given, list) else slice(given["start"], given["stop"])


def opened() -> Any:
    """The set, with a reader for each of two threads, and its headers loaded."""
    table = arcae.table(sys.argv[1], ninstances=2, lockoptions="nolock")
    table.getcol("DATA", (slice(0, 1), slice(0, 1), slice(0, 1)))
    return table


if __name__ == "__main__":
    table = opened()
    for line in sys.stdin:
        indices, saved = json.loads(line)
        if indices is None:
            table.close()
            table, seconds = opened(), 0.0
        else:
            index, started = tuple(map(index_of, indices)), time.perf_counter()
            found = table.getcol("DATA", index)
            seconds = time.perf_counter() - started
            if saved:
                np.save(saved, found)
            del found
        print(seconds, flush=True)
