"""The entries of `f.header` that repeat a description in brief. Users may correct them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from attrs import evolve

from filetypes.fits_syntax.cards import Cards
from filetypes.interferometry.fits_tables.keywords import equinox_of, frame_of
from filetypes.interferometry.observation.description import (
    Antenna,
    Observation,
    Setup,
    SpectralWindow,
    Spectrum,
    Subarray,
    Target,
)

Rows = list[dict[str, Any]]

_SHARED = "reference_jd", "time_scale", "convention", "telescope", "projection"


def entries(observation: Observation) -> dict[str, Any]:
    """The header of a file of one observation."""
    header = {key: getattr(observation, key) for key in _SHARED}
    header["polarizations"] = list(observation.polarizations)
    header["antennas"] = [
        {"number": one.number, "name": one.name, "subarray": one.subarray}
        for one in observation.antennas
        if not one.is_out
    ]
    header["sources"] = list(map(source_row, observation.sources))
    header["setups"] = list(map(setup_row, observation.setups))
    header["fits"] = dict(observation.keywords)
    offsets = {
        str(s.number): s.frequency_offset for s in observation.subarrays if s.frequency_offset
    }
    if observation.weight_type is not None:
        header |= {"weight_type": observation.weight_type, "vis_scale": observation.vis_scale}
    return header | ({"subarray_offsets": offsets} if offsets or "vis_scale" in header else {})


def source_row(source: Target) -> dict[str, Any]:
    """A source's row in the header."""
    row: dict[str, Any] = {"number": source.number, "name": source.name}
    row |= {"position": list(source.position)} if source.position else {}
    offsets = source.spectra[-1].offsets if source.spectra else ()
    return row | ({"frequency_offsets": list(offsets)} if offsets else {})


def setup_row(setup: Setup) -> dict[str, Any]:
    """A setup's row in the header."""
    return {
        "number": setup.number,
        "first_channel": [float(window.frequencies[0]) for window in setup.windows],
        "channel_width": [float(window.widths[0]) for window in setup.windows],
        "channels": len(setup.windows[0].frequencies),
    }


def amended(observations: Sequence[Observation], header: Mapping[str, Any]) -> list[Observation]:
    """With whatever the header says otherwise, or besides.

    A row of the header was made from the earliest observation that has its number.
    """
    first = observations[0]
    shared = {
        key: header[key]
        for key in (*_SHARED, "weight_type", "vis_scale")
        if header.get(key, getattr(first, key)) != getattr(first, key)
    }
    found = [evolve(one, **shared) for one in observations]
    for at, entry in enumerate([header, *header.get("appended", [])][: len(found)]):
        found[at] = _with_keywords(found[at], entry.get("fits", {}))
    found = _with_rows(found, "antennas", header, _antenna)
    found = _with_rows(found, "sources", header, _source)
    found = _with_rows(found, "setups", header, _setup)
    offsets = {int(number): hz for number, hz in (header.get("subarray_offsets") or {}).items()}
    unknown = {*offsets, *[1] * bool(offsets), *(one.subarray for one in found[0].antennas)}
    unknown -= {subarray.number for one in found for subarray in one.subarrays}
    return [_with_subarrays(one, offsets, unknown if one is found[0] else ()) for one in found]


def _with_keywords(observation: Observation, keywords: dict[str, Any]) -> Observation:
    if keywords == observation.keywords:
        return observation
    cards = Cards(keywords, "")
    equinox = equinox_of(cards)
    frame = frame_of(cards, equinox, is_listed=False)
    sources = (
        one if one.is_listed else evolve(one, equinox=equinox, frame=frame)
        for one in observation.sources
    )
    return evolve(observation, keywords=keywords, unit=cards.text("BUNIT"), sources=tuple(sources))


def _with_rows(
    observations: list[Observation],
    kind: str,
    header: Mapping[str, Any],
    amend: Callable[[Any, Any, dict[str, Any], Observation], Any],
) -> list[Observation]:
    """`amend` takes a part or None, the earliest of its number, the row, and the observation."""

    def key(part: Any) -> tuple[int, int]:
        return getattr(part, "subarray", 1), part.number

    rows = {
        (row.get("subarray", 1), row["number"]): row
        for row in header.get(kind, [])
        if "number" in row
    }
    listed = {id(parts): parts for parts in (getattr(one, kind) for one in observations)}
    every = (part for parts in reversed(listed.values()) for part in reversed(parts))
    earliest = {key(part): part for part in every if not getattr(part, "is_out", False)}

    def corrected(parts: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(
            amend(part, earliest[key(part)], rows[key(part)], observations[0])
            if key(part) in rows and not getattr(part, "is_out", False)
            else part
            for part in parts
        )

    shared = {at: corrected(parts) for at, parts in listed.items()}  # Nights share their antennas.
    found = [shared[id(getattr(one, kind))] for one in observations]
    if added := [amend(None, None, rows[at], observations[0]) for at in rows if at not in earliest]:
        found[0] = (
            *(one for one in found[0] if key(one) in earliest or key(one) not in rows),
            *added,
        )
    changes: list[dict[str, Any]] = [{kind: parts} for parts in found]
    return [evolve(one, **own) for one, own in zip(observations, changes, strict=True)]


def _antenna(one: Antenna | None, earliest: Antenna, row: dict[str, Any], _: Any) -> Antenna:
    if one is None:
        return Antenna(row["number"], str(row.get("name", "")), row.get("subarray", 1))
    return one if row.get("name", earliest.name) == earliest.name else evolve(one, name=row["name"])


def _source(
    one: Target | None, earliest: Target | None, row: dict[str, Any], observation: Observation
) -> Target:
    if one is None:
        equinox = equinox_of(cards := Cards(dict(observation.keywords), ""))
        one = Target(row["number"], "", frame=frame_of(cards, equinox, True), equinox=equinox)
    known = source_row(earliest or one)
    changed = {key: value for key, value in row.items() if repr(value) != repr(known.get(key))}
    if "position" in changed:
        one = evolve(one, position=tuple(map(float, row["position"])), apparent=None, pointing=None)
    if "frequency_offsets" in changed:
        offsets = tuple(map(float, row["frequency_offsets"]))
        spectra = (evolve(own, offsets=offsets) for own in one.spectra or [Spectrum()])
        one = evolve(one, spectra=tuple(spectra))
    return evolve(one, name=str(changed.get("name", one.name)))


def _setup(one: Setup | None, earliest: Setup, row: dict[str, Any], _: Any) -> Setup:
    rules = zip(row["first_channel"], row["channel_width"], strict=True)
    if one and all(repr(row[key]) == repr(value) for key, value in setup_row(earliest).items()):
        return one
    windows = tuple(SpectralWindow.even(*rule, row["channels"]) for rule in rules)
    return evolve(one, windows=windows) if one else Setup(row["number"], windows)


def _with_subarrays(
    observation: Observation, offsets: Mapping[int, float], added: Collection[int]
) -> Observation:
    listed = *observation.subarrays, *(Subarray(number, frame="") for number in sorted(added))
    subarrays = (
        evolve(one, frequency_offset=offsets.get(one.number, one.frequency_offset))
        for one in listed
    )
    return evolve(observation, subarrays=tuple(subarrays))
