"""From a window's recipe to the scan and the steps that carry it out, for one section."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from elfs import kernels
from elfs.base.changed_scan import MappedScan
from elfs.base.reducing import DUE, Reduction, Step
from elfs.base.scan import Scan
from elfs.errors import StateError, warn
from elfs.kernels.fields import field_pieces
from elfs.selecting.intervals import Intervals
from elfs.selecting.selection import Selection
from elfs.sorting.in_memory import SortKey
from elfs.support.ndarrays import Array, DType, names_of
from filetypes.interferometry.channels import Channels
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.reducing.averaging import Averaging, TimeBins
from filetypes.interferometry.reducing.recipe import Origins, Recipe
from filetypes.interferometry.reducing.spectra import FROM_WEIGHTS, SpectraMeans
from filetypes.interferometry.reducing.stokes import StokesForming, correlations_for
from filetypes.interferometry.scan_list import ScanList

_NEVER_CROSSED = "subarray", "source", "freqsel", "spw", "baseline", "feed1", "feed2"


class Setting(NamedTuple):
    """What reducing needs to know of a section, and of the window on it."""

    dtype: DType
    constants: Collection[str]
    spectral: Collection[str]
    """The fields by IF and channel."""
    observations: list[Observation]
    scans: ScanList
    channels: Channels | None
    """Where a condition on frequency chooses only some of the kept samples."""
    scan: Callable[[Selection], Scan]
    find_origins: Callable[[], Origins]


class GroupedScan(MappedScan):
    """Stands for a reduction where only its pages and the type of its results matter."""

    def __init__(self, reduction: Reduction) -> None:
        super().__init__(reduction.scan, reduction.steps[-1].dtype, _refuse)
        self.reduction = reduction


def _refuse(records: Array, out: Array) -> None:
    raise StateError("an average is made by a run, and not by its scan alone")


def revised(
    old: Recipe | None, setter: str, given: Sequence[Any], observations: Iterable[Observation]
) -> Recipe | None:
    """After a call of one of a window's setters."""
    old = old or Recipe()
    recipe = old.averaging(*given) if setter == "average" else old.forming(*given)
    correlations_for(recipe.stokes, polarizations(observations), "the file has")
    return recipe or None


def doubt_bins(channels: Array, size: int) -> None:
    """Warn if one of several bins would join channels from both sides of a gap."""
    steps = np.diff(channels)
    gaps = np.flatnonzero(steps > steps.min(initial=channels.max(initial=0)))
    if len(channels) > size and (inside := [at for at in gaps if (at + 1) % size]):
        before, after = channels[inside[0] :][:2]
        warn(
            f"a bin of {size} channels joins {before} and {after}, across those left out; "
            "to keep the bins even, flag those instead"
        )


def reduced_scan(selection: Selection, setting: Setting) -> Scan:
    """It reads only what the selection's columns are made of."""
    recipe: Recipe = selection.reduction
    names = names_of(setting.dtype)
    columns = names if selection.columns is None else selection.columns
    keys = [name for name in _NEVER_CROSSED if name in names and name not in setting.constants]
    needed, chosen = [name for name in columns if name != DUE], None
    if {*setting.spectral, *FROM_WEIGHTS}.intersection(columns):
        needed += ["vis", "weight", *(setting.channels.fields if setting.channels else ())]
        chosen = setting.channels.chosen if setting.channels else None
    needed += ["time", "pol", *keys] * recipe.is_grouped
    needed += setting.scans.identifying_fields if recipe.seconds else ()
    plain = selection._replace(columns=tuple(dict.fromkeys(needed)), reduction=None)
    means = partial(
        SpectraMeans,
        columns=columns,
        spectral=setting.spectral,
        size=recipe.channels,
        chosen=chosen,
    )
    if not recipe.is_grouped:
        own = means((scan := setting.scan(plain)).dtype)
        return (
            MappedScan(scan, own.dtype, own.of_each)
            if own.width or scan.dtype != own.dtype
            else scan
        )
    if recipe.stokes:
        plain = plain.narrowed("pol", _correlations(selection, setting.observations))
    scan = setting.scan(plain._replace(order=(SortKey("time"),)))
    steps: list[Step] = []
    if recipe.stokes:
        convention = setting.observations[0].convention
        steps.append(
            stokes := StokesForming(scan.dtype, keys, setting.spectral, recipe.stokes, convention)
        )
        if not recipe.seconds:
            stokes.ending_with(*_ending(means(stokes.dtype), stokes.dtype, recipe))
    if recipe.seconds:
        given = steps[0].dtype if steps else scan.dtype
        given = given[[name for name in names_of(given) if name != DUE]] if steps else given
        bins = TimeBins(setting.scans, recipe.seconds, setting.find_origins)
        steps.append(Averaging(given, [*keys, "pol"], setting.constants, bins, means(given)))
    return GroupedScan(Reduction(scan, "time", steps, selection))


def _ending(
    means: SpectraMeans, given: DType, recipe: Recipe
) -> tuple[DType, Callable[[Array, Array], None]]:
    if recipe.channels > 1:
        return means.dtype, means.of_each
    pieces = field_pieces(given, means.dtype, names_of(means.dtype))
    return means.dtype, lambda records, out: kernels.copy_rows(records, out, None, pieces)


def polarizations(observations: Iterable[Observation]) -> list[int]:
    """Those that the descriptions list; or, without any, all that there are."""
    listed = dict.fromkeys(code for one in observations for code in one.polarizations)
    return list(listed) or [*range(1, 5), *range(-1, -9, -1)]


def _correlations(selection: Selection, observations: Iterable[Observation]) -> Intervals:
    codes = np.array(polarizations(observations))
    if "pol" in selection.conditions:
        codes = codes[selection.conditions["pol"].contains(codes)]
    needed = correlations_for(selection.reduction.stokes, codes.tolist(), "the window has")
    return Intervals.of_values(np.array(sorted(needed)))


def origins_of(batches: Iterable[Array], scans: ScanList) -> Origins:
    """Given batches with the fields that identify scans."""
    found: dict[tuple[int, ...], tuple[float, float]] = {}
    for batch in batches:
        batch = batch if np.isfinite(batch["time"]).all() else batch[np.isfinite(batch["time"])]
        keys, kinds = scans.identities(batch)
        firsts, lasts = np.full(len(keys), np.inf), np.full(len(keys), -np.inf)
        np.minimum.at(firsts, kinds, times := batch["time"].astype(float))
        np.maximum.at(lasts, kinds, times)
        for key, first, last in zip(keys, firsts.tolist(), lasts.tolist(), strict=True):
            known = found.get(key, (first, last))
            found[key] = min(first, known[0]), max(last, known[1])
    return found
