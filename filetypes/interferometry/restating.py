"""Conditions on the keys of visibilities that are no fields, in terms of fields."""

from collections.abc import Collection

import numpy as np

from elfs.selecting.selection import Selection
from elfs.support.ndarrays import names_of
from filetypes.interferometry.access import VisibilityAccess
from filetypes.interferometry.baselines import first_antenna, second_antenna

OWN_KEYS = frozenset(["antenna", "auto", "frequency", "intent", "mjd", "scan", "uvdist"])

_BEFORE_FIELDS = "antenna", "frequency"


def restated(access: VisibilityAccess, selection: Selection, axes: Collection[str]) -> Selection:
    """For one section. Frequencies come last, as they depend on what else is selected."""
    hidden = {*names_of(access.record_dtype)}.difference(_BEFORE_FIELDS)
    own = {key: one for key, one in selection.conditions.items() if key in OWN_KEYS - hidden}
    selection = selection.without(*own)
    if "antenna" in own or "auto" in own:
        baselines = access.values_of("baseline")
        ends = np.stack([first_antenna(baselines), second_antenna(baselines)], dtype=np.int64)
        is_kept = np.logical_or(*own["antenna"].contains(ends)) if "antenna" in own else True
        is_kept &= own["auto"].contains(ends[0] == ends[1]) if "auto" in own else True
        selection = selection.narrowed("baseline", access.choose("baseline", np.asarray(is_kept)))
    if "mjd" in own:
        selection = selection.narrowed("time", own["mjd"])
    if "scan" in own:
        selection = access.scans.with_scans(selection, own["scan"])
    if "intent" in own:
        selection = access.scans.with_intents(selection, own["intent"])
    if "uvdist" in own:
        from filetypes.interferometry import distances

        ranges = [ends for ends, _ in own["uvdist"].pairs]
        is_scaled = distances.needs_frequencies(ranges)
        middles = access.tunings.middles() if is_scaled else []
        selection = distances.with_distances(
            selection, ranges, access.channels() if is_scaled else None
        )
        if "u" in axes or "v" in axes:
            selection = distances.within_squares(selection, ranges, middles)
    if "frequency" in own:
        kept = access.kept_samples(selection._replace(strides={}))
        selection = access.tunings.trim(selection.narrowed("frequency", own["frequency"]), kept)
    return selection


def no_samples(access: VisibilityAccess) -> str:
    """The warning for a window that trims its spectra to nothing."""
    from filetypes.interferometry.summary import bands

    ifs, channels = access.record_dtype["vis"].shape
    at = f" at {bands(access.tunings.setups.values())}" * bool(access.tunings.setups)
    return (
        f"the window keeps no samples of the file's {ifs} IFs of {channels} channels{at}; "
        "indices start at 0, and frequencies without a unit are in Hz"
    )
