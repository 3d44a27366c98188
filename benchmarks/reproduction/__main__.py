"""Prints the tables of docs/multimap-results.md, and draws its picture."""

import argparse
import math
from collections.abc import Iterable, Mapping, Sequence

import attrs

from benchmarks.measure import print_markdown
from benchmarks.reproduction import claims
from benchmarks.reproduction.experiments import DRIVES, NAMES, RANGES, SETS, Trials, beams
from benchmarks.reproduction.picture import draw
from filetypes.multimap.cost import Part, predict
from filetypes.multimap.cubes import fit_cube, inner_sides

TRIALS = {drive: Trials(disk) for drive, disk in DRIVES.items()}
Rows = list[list[str]]


def against_the_papers(figures: Iterable[claims.Figure]) -> Rows:
    """A figure that is out by more than the tolerance is bold."""
    rows = [["", "Papers", *TRIALS]]
    for figure in figures:
        stated = f"{figure.low:.3g}"
        if figure.high > figure.low:
            stated += " or more" if math.isinf(figure.high) else f" to {figure.high:.3g}"
        cells = {}
        for drive, found in figure.found(TRIALS).items():
            text = f"{found:.3g} ({figure.error(found):+z.0%})".replace(" (+0%)", "")
            cells[drive] = text if figure.agrees(found) else f"**{text}**"
        rows.append([figure.name, stated, *(cells.get(drive, "") for drive in TRIALS)])
    return rows


def rankings() -> Rows:
    """How many of the papers' rankings hold, and those that do not."""
    rows = [["", "Hold", "Do not hold, with the gain of the first over the second"]]
    for drive, trials in TRIALS.items():
        for data in claims.RANKINGS:
            verdicts = list(claims.verdicts(drive, trials, data))
            failed = [f"{v.query}: {v.claim} ({v.gain:.2f})" for v in verdicts if not v.holds]
            held = f"{len(verdicts) - len(failed)} of {len(verdicts)}"
            rows.append([f"{drive}, {data}", held, "; ".join(failed)])
    return rows


def times(data: str, queries: Iterable[str], trials: Mapping[str, Trials]) -> Rows:
    """Milliseconds for each cell."""
    first, *others = NAMES.values()
    rows = [["", *(name for label in trials for name in (f"{label}: {first}", *others))]]
    for query in queries:
        found = (one.ms(data, query, name) for one in trials.values() for name in NAMES)
        rows.append([query, *(f"{ms:.3g}" for ms in found)])
    return rows


def other_queues(queries: Sequence[str]) -> Rows:
    """MultiMap's gain over Naive."""
    rows = [["Queue", *queries]]
    for depth in (1, 4, 8, 32, 64):
        trials = Trials(attrs.evolve(DRIVES["Atlas"], queue_depth=depth))
        rows.append([str(depth), *(f"{trials.gain('3-D', q, 'multimap'):.2f}" for q in queries)])
    return rows


def model_errors() -> Rows:
    """The least and the greatest error over each grid's queries."""
    grids = ("3-D", "4-D", "OLAP")
    rows = [["", *grids]]
    for drive, disk in DRIVES.items():
        for name in ("naive", "multimap"):
            trials = Trials(disk, most_runs=100, most_cells=2e6)
            errors = ([trials.model_error(d, q, name) for q in SETS[d].boxes] for d in grids)
            spans = (f"{min(own):+z.0%} to {max(own):+.0%}" for own in errors)
            rows.append([f"{drive}, {NAMES[name]}", *spans])
    return rows


def eight_dimensions() -> Rows:
    """No disk holds 12^8 cells, so this is the analytical model, on tracks of the outer zone."""
    shape = (12,) * 8
    rows = [["", *beams(shape)]]
    for drive, disk in DRIVES.items():
        length = disk.zones[0][1]
        cube = fit_cube(shape, inner_sides(shape, disk.depth), length, [10**6])[0]
        for name, part in [("Naive", None), ("MultiMap", cube)]:
            parts = [Part(12**8, length, part)]
            found = (predict(disk, shape, 1, parts, box) for box in beams(shape).values())
            rows.append([f"{drive}, {name}", *(f"{seconds * 1e3 / 12:.3g}" for seconds in found)])
    return rows


def main() -> None:
    """Run every experiment."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="docs/multimap.png")
    picture = parser.parse_args().picture
    print_markdown("Rankings", rankings())
    print_markdown("Figures that were not fitted", against_the_papers(claims.PREDICTED_FIGURES))
    print_markdown("Figures that were fitted", against_the_papers(claims.FITTED_FIGURES))
    for data, (_, boxes) in SETS.items():
        print_markdown(f"{data} (ms a cell)", times(data, boxes, TRIALS))
    queries = ["Dim0", "Dim1", "Dim2", *list(RANGES)[::2]]
    queued = {drive: Trials(disk, queues_all=True) for drive, disk in DRIVES.items()}
    print_markdown("3-D, with every mapping queued (ms a cell)", times("3-D", queries, queued))
    print_markdown(
        "3-D on the Atlas, with other queues (MultiMap over Naive)", other_queues(queries)
    )
    print_markdown("The analytical model against simulation", model_errors())
    print_markdown("8-D beams, by the analytical model (ms a cell)", eight_dimensions())
    draw(TRIALS).savefig(picture)


if __name__ == "__main__":
    main()
