"""Leaves out of an array's scan what no condition can: values of a type that has NaN."""

from collections.abc import Callable

import numpy as np

from elfs.arrays.reading import BoxReader
from elfs.arrays.records import EXACT, dtype_of
from elfs.base.changed_scan import FilteredScan
from elfs.base.scan import Scan
from elfs.selecting.selection import Selection
from elfs.support.ndarrays import Array, names_of


def less_exclusions(
    file: BoxReader, selection: Selection, scan_of: Callable[[Selection], Scan]
) -> Scan:
    """What the exclusions look at is read as further columns, at full precision."""
    exclusions, dtype = selection.exclusions, dtype_of(file.record_dtype, selection)
    columns = {
        name: EXACT + name if selection.precision and name in file.variables else name
        for one in exclusions
        for name in one.conditions
    }

    def is_kept(records: Array) -> Array:
        kept = np.ones(len(records), bool)
        for one in exclusions:
            met = [own.contains(records[columns[name]]) for name, own in one.conditions.items()]
            kept &= ~np.all(met, axis=0)
        return kept

    wider = tuple(dict.fromkeys([*names_of(dtype), *columns.values()]))
    return FilteredScan(scan_of(selection._replace(columns=wider, exclusions=())), dtype, is_kept)
