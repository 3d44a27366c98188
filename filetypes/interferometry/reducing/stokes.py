"""The step that makes Stokes parameters of the correlations of circular or linear feeds."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from elfs import kernels
from elfs.base.reducing import DUE, Groups, Step
from elfs.errors import ArgumentError
from elfs.kernels.fields import field_pieces
from elfs.sorting.groups import group_starts
from elfs.support.ndarrays import Array, DType, names_of
from elfs.support.quoting import listing
from filetypes.interferometry.keys.names import STOKES, STOKES_NAMES
from filetypes.interferometry.reducing.spectra import FROM_WEIGHTS, put_weights

# Each is (first + sign * second) * factor, in the signs of UVFITS and of Measurement Sets.
_FORMULAS = {
    "I": (("RR", "LL", 1, 0.5), ("XX", "YY", 1, 0.5)),
    "Q": (("RL", "LR", 1, 0.5), ("XX", "YY", -1, 0.5)),
    "U": (("RL", "LR", -1, -0.5j), ("XY", "YX", 1, 0.5)),
    "V": (("RR", "LL", -1, 0.5), ("XY", "YX", -1, -0.5j)),
}
_CONJUGATED = "fits-idi", "uvh5"


def correlations_for(parameters: Sequence[int], present: Collection[int], whose: str) -> set[int]:
    """Those of some polarizations that are needed. One that is a parameter already stays."""
    needed: set[int] = set()
    for code in parameters:
        pairs = [one[:2] for one in _FORMULAS[STOKES_NAMES[code]]]
        ways = [{code}, *({STOKES[name] for name in pair} for pair in pairs)]
        if not (possible := [way for way in ways if way <= {*present}]):
            has = listing(STOKES_NAMES.get(one, str(one)) for one in present) or "none of them"
            either = ", or ".join(map(" and ".join, pairs))
            raise ArgumentError(f"Stokes {STOKES_NAMES[code]} needs {either}, but {whose} {has}")
        needed.update(*possible)
    return needed


class StokesForming(Step):
    """A part is a record. A row that lacks one of a parameter's two correlations gives nothing."""

    within = ("pol",)

    def __init__(
        self,
        given: DType,
        keys: Sequence[str],
        spectral: Collection[str],
        parameters: Sequence[int],
        convention: str,
    ) -> None:
        """`keys` are the fields that make a row, besides the time."""
        self.keys, self._parameters = (DUE, *keys), parameters
        self._is_conjugated = convention in _CONJUGATED
        names = names_of(given)
        self.dtype = self.part_dtype = np.dtype(
            [(DUE, "f8"), *((n, given[n]) for n in names)], align=True
        )
        self._into_parts = field_pieces(given, self.part_dtype, names)
        self._spectra = [name for name in names if name in spectral and name not in FROM_WEIGHTS]
        self._then: Callable[[Array, Array], None] | None = None

    def ending_with(self, dtype: DType, then: Callable[[Array, Array], None]) -> None:
        """Have a function make its results into others, one for one."""
        self.dtype, self._then = dtype, then

    def parts(self, records: Array) -> Array:
        parts = np.empty(len(records), self.part_dtype)
        kernels.copy_rows(records, parts, None, self._into_parts)
        parts[DUE] = records["time"]
        return parts

    def finished(self, groups: Groups) -> Array:
        parts, rows, _ = groups
        codes, places, numbers = parts["pol"][rows], np.arange(len(rows)), groups.numbers
        is_first = group_starts(parts, ["pol"], rows)
        is_first[groups.starts] = True
        # A row that is there twice has its first correlations paired, and its second.
        labels = groups.starts[numbers] + places - np.maximum.accumulate(places * is_first)
        made = [(labels[codes == c], c, rows[codes == c], None) for c in self._parameters]
        made += [
            self._paired(code, formula, labels, codes, rows)
            for code in self._parameters
            for formula in _FORMULAS[STOKES_NAMES[code]]
        ]
        made = [one for one in made if len(one[0])]
        ranks = np.concatenate([np.empty(0, int), *(own * 5 + code for own, code, *_ in made)])
        out, targets = np.empty(len(ranks), self.part_dtype), ranks.argsort(kind="stable").argsort()
        for _, code, firsts, second in made:
            formed = kernels.take_rows(parts, firsts)
            if second:
                self._form(formed, kernels.take_rows(parts, second[0]), *second[1:])
            formed["pol"], opaque = code, f"V{out.itemsize}"
            out.view(opaque)[targets[: len(formed)]] = formed.view(opaque)
            targets = targets[len(formed) :]
        if self._then is None:
            return out
        results = np.empty(len(out), self.dtype)
        if len(out):
            self._then(out, results)
        return results

    def _paired(self, code: int, formula: Any, labels: Array, codes: Array, rows: Array) -> Any:
        first, second = (np.flatnonzero(codes == STOKES[name]) for name in formula[:2])
        both, *places = np.intersect1d(labels[first], labels[second], True, return_indices=True)
        return both, code, rows[first[places[0]]], (rows[second[places[1]]], *formula[2:])

    def _form(self, first: Array, second: Array, sign: int, factor: complex) -> None:
        """In place of the first. The weight is that of a sum of independent noises."""
        factor = factor.conjugate() if self._is_conjugated else factor
        with np.errstate(all="ignore"):
            for name in self._spectra:
                values = (
                    first[name] + second[name] if sign > 0 else first[name] - second[name]
                ) * factor
                first[name] = values if first.dtype[name].base.kind == "c" else values.real
            if "weight" in names_of(first.dtype):
                ours, theirs = first["weight"], second["weight"]
                weights = 4 / (1 / abs(ours) + 1 / abs(theirs))
                weights[~np.isfinite(ours + theirs)] = 0
                put_weights(
                    np.where(np.signbit(ours) | np.signbit(theirs), -weights, weights), first
                )
        if "flag_row" in names_of(first.dtype):
            first["flag_row"] |= second["flag_row"]
