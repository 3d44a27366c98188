"""A scan whose records pass through a function on their way out."""

from collections.abc import Callable

import numpy as np

from elfs import kernels
from elfs.base.scan import Scan
from elfs.geometry import Timer
from elfs.kernels.fields import field_pieces
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, DType, names_of, scratch


class _Wrapped(Scan):
    def __init__(self, scan: Scan, dtype: DType) -> None:
        self._scan, self.dtype = scan, dtype
        self.plan, self.before, self.parts = scan.plan, scan.before, scan.parts
        self.record_bytes = max(scan.record_bytes, scan.dtype.itemsize)
        self.useful_bytes = scan.useful_bytes

    def predict(self, span: slice, timer: Timer) -> Tally:
        return self._scan.predict(span, timer)


class FilteredScan(_Wrapped):
    """The records that pass a test, with the fields of `dtype`."""

    def __init__(self, scan: Scan, dtype: DType, test: Callable[[Array], Array]) -> None:
        super().__init__(scan, dtype)
        self._test, self._pieces = test, field_pieces(scan.dtype, dtype, names_of(dtype))
        self.plan = self.plan._replace(inside=np.zeros_like(self.plan.inside))

    def read(self, span: slice, tally: Tally, out: Array | None = None) -> Array:
        records = self._scan.read(span, tally)
        rows = self._test(records).nonzero()[0]
        out = np.empty(len(rows), self.dtype) if out is None else out[: len(rows)]
        kernels.copy_rows(records, out, rows, self._pieces)
        return out

    def count(self, span: slice, tally: Tally) -> int:
        return int(np.count_nonzero(self._test(self._scan.read(span, tally))))


class MappedScan(_Wrapped):
    """Each record becomes one of `dtype`. `convert` takes some, and the room for their results."""

    def __init__(self, scan: Scan, dtype: DType, convert: Callable[[Array, Array], None]) -> None:
        super().__init__(scan, dtype)
        self._convert = convert

    def read(self, span: slice, tally: Tally, out: Array | None = None) -> Array:
        most = int(self.before[span.stop] - self.before[span.start])
        records = self._scan.read(span, tally, scratch("unconverted", most, self._scan.dtype))
        out = np.empty(len(records), self.dtype) if out is None else out[: len(records)]
        if len(records):
            self._convert(records, out)
        return out

    def count(self, span: slice, tally: Tally) -> int:
        return self._scan.count(span, tally)
