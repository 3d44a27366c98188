"""Flags or unflags just the samples that a window selects."""

import numpy as np

from elfs.records.changing.signing import Signing
from elfs.selecting.selection import Selection
from elfs.support.ndarrays import Array
from filetypes.interferometry.access import VisibilityAccess


def of_selection(section: VisibilityAccess, selection: Selection, is_flagged: bool) -> Signing:
    """The change in one section."""
    channels = section.channels(selection) if "frequency" in selection.conditions else None
    refined, shape = section.refined(selection), section.record_dtype["weight"].shape
    ifs, kept = section.kept_samples(refined)

    def decide(records: Array) -> tuple[Array, Array]:
        tuned = channels.of(records) if channels else None
        chosen = np.zeros((len(tuned.chosen) if tuned else 1, *shape), bool)
        chosen[:, ifs, kept] = tuned.chosen if tuned else True
        chosen = chosen[tuned.kinds] if tuned and len(chosen) > 1 else chosen
        return chosen.reshape(len(chosen), -1), np.full((1, 1), is_flagged)

    columns = channels.fields if channels else ("pol",)
    return Signing(section, "weight", refined._replace(columns=columns), lambda: decide)
