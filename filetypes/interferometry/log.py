"""An observing log: scans, sources, windows and antennas, each with its share of flags."""

from collections.abc import Iterator, Sequence

import numpy as np

from elfs.support.ndarrays import Array
from elfs.support.quoting import listing, printable, table_lines
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.interferometry.logbook import Logbook
from filetypes.interferometry.naming import Naming
from filetypes.interferometry.observation.description import Observation, Target

Row = Sequence[str]


def observing_log(observations: Sequence[Observation], naming: Naming, logbook: Logbook) -> str:
    """Only what has records is listed, unless nothing has."""
    scans, flags = logbook.scans(), logbook.flags()
    tables = {
        "Scans": (_scans(scans, naming), (1, 2, 3, 4, 7)),
        "Sources": (_sources(observations, flags["source"]), (1, 2, 4, 5)),
        "Spectral windows": (_windows(observations, logbook.windows(), naming), (7, 8, 10)),
        "Antennas": (_antennas(observations, flags["antenna"]), (1, 2)),
    }
    lines = ["", *map(printable, _overview(observations, naming, scans, logbook.baselines()))]
    for title, (found, is_text) in tables.items():
        if len(rows := list(found)) > 1:
            used = [at for at in range(len(rows[0])) if any(row[at] for row in rows[1:])]
            kept = [["", *(row[at] for at in used)] for row in rows]
            lines += [
                "",
                title,
                *table_lines(kept, [1 + used.index(at) for at in is_text if at in used]),
            ]
    return "\n".join(lines)


def _overview(
    observations: Sequence[Observation], naming: Naming, scans: Array, baselines: Array
) -> Iterator[str]:
    telescopes = listing(dict.fromkeys(one.telescope for one in observations if one.telescope))
    observers = (str(one.keywords.get("OBSERVER") or "").strip() for one in observations)
    by = listing(dict.fromkeys(filter(None, observers)))
    yield f"Observed with {telescopes or 'an unnamed telescope'}" + f" for {by}" * bool(by)
    if not len(scans):
        yield "There are no records."
        return
    first, last = np.fmin.reduce(scans["start"]), np.fmax.reduce(scans["stop"])
    yield f"From {naming.time(first)} to {naming.time(last)} {naming.scale}"
    yield f"The key time counts days from {naming.time(0)[:10]}: {first:.5f} to {last:.5f}"
    autos = np.count_nonzero(first_antenna(baselines) == second_antenna(baselines))
    total, flagged = scans["samples"].sum(), scans["flagged"].sum()
    yield (
        f"{len(baselines) - autos:,} baselines{f' and {autos:,} autocorrelations' * bool(autos)}; "
        f"{total:,} samples, {_share(flagged, total)} flagged"
    )


def _scans(scans: Array, naming: Naming) -> Iterator[Row]:
    yield (
        "Scan",
        "Date",
        f"Start ({naming.scale})",
        "End",
        "Source",
        "Records",
        "Flagged",
        "Intents",
    )
    day = ""
    for scan in scans:
        (date, _, start), (_, _, stop) = (
            naming.time(scan[end]).rpartition(" ") for end in ("start", "stop")
        )
        counts = f"{scan['records']:,}", _share(scan["flagged"], scan["samples"])
        intents = dict.fromkeys(one.partition("#")[0] for one in scan["intent"].split(","))
        yield (
            str(scan["scan"]),
            date * (date != day),
            start,
            stop,
            scan["name"],
            *counts,
            ",".join(intents),
        )
        day = date


def _sources(observations: Sequence[Observation], flags: Array) -> Iterator[Row]:
    yield "Source", "Name", "Right ascension", "Declination", "Frame", "Code", "Flagged"
    known = {one.number: one for own in observations[::-1] for one in own.sources}
    for number, name, samples, flagged in flags.tolist() or [
        (n, known[n].name, 0, 0) for n in sorted(known)
    ]:
        source = known.get(number) or Target(number, name)
        yield str(number), name, *_position(source), source.code, _share(flagged, samples)


def _position(source: Target) -> tuple[str, str, str]:
    frames = {
        "fk5": f"J{source.equinox:g}",
        "fk4": f"B{source.equinox:g}",
        "altaz": "azimuth, elevation",
    }
    frame = "moving" if source.equinox < 0 else frames.get(source.frame, source.frame.upper())
    if source.position is None or not np.isfinite(source.position).all():
        return "unknown", "", frame * (source.equinox < 0)
    ra, dec = source.position[:2]
    if source.frame in ("altaz", "galactic"):
        return f"{ra:.5f} deg", f"{dec:+.5f} deg", frame
    hours = _sexagesimal(round(ra / 15 * 3600, 5) % 86400, 5)
    return hours, f"{'-' if dec < 0 else '+'}{_sexagesimal(abs(dec) * 3600, 4)}", frame


def _sexagesimal(seconds: float, digits: int) -> str:
    minutes, seconds = divmod(round(seconds, digits), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:0{digits + 3}.{digits}f}"


def _windows(observations: Sequence[Observation], counts: Array, naming: Naming) -> Iterator[Row]:
    yield (
        "Freqsel",
        "Spw",
        "Channels",
        "First (MHz)",
        "Last (MHz)",
        "Width (kHz)",
        "Band (MHz)",
        "Frame",
        "Pols",
        "Flagged",
        "Name",
    )
    setups = {one.number: one for own in observations[::-1] for one in own.setups}
    is_by_window = observations[0].setup_field == "spw"
    for number in sorted(setups):
        for at, window in enumerate(setups[number].windows):
            spw = number if is_by_window else at
            own = counts[(counts["setup"] == number) & (counts["spw"] == spw)]
            if len(counts) and not len(own):
                continue
            codes = sorted(own["pol"].tolist(), key=abs) or observations[0].polarizations
            span, band = np.ptp(window.frequencies), abs(window.widths).sum()
            yield (
                str(number) * (not is_by_window and len(setups) > 1),
                str(spw),
                f"{len(window.widths):,}",
                f"{window.frequencies[0] / 1e6:,.4f}",
                f"{window.frequencies[-1] / 1e6:,.4f}" if span > band else "",  # It has gaps.
                f"{window.widths[0] / 1e3:,.3f}",
                f"{band / 1e6:,.3f}",
                window.frame,
                " ".join(map(naming.pol, codes)),
                _share(own["flagged"].sum(), own["samples"].sum()),
                "" if window.name == "none" else window.name or window.band,
            )


def _antennas(observations: Sequence[Observation], flags: Array) -> Iterator[Row]:
    yield "Antenna", "Name", "Station", "Flagged"
    known = {
        one.number: one
        for own in observations[::-1]
        for one in own.antennas[::-1]
        if not one.is_out
    }
    for number, name, samples, flagged in flags.tolist() or [
        (n, known[n].name, 0, 0) for n in sorted(known)
    ]:
        station = known[number].station if number in known else ""
        yield str(number), name, station * (station != name), _share(flagged, samples)


def _share(flagged: int, samples: int) -> str:
    return f"{flagged / samples:.1%}" if samples else ""
