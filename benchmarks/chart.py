"""Draws docs/performance.png from the tables of docs/performance.md."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"
PANELS = {
    "Spectra of 128 channels: PLOP": (
        "Spectra, 27 antennas x 960 times x 128 channels, {state}",
        "Best peer / ELFS",
    ),
    "Spectra of 1,024 channels: PLOP": (
        "Spectra, 64 antennas x 32 times x 1,024 channels, {state}",
        "Best peer / ELFS",
    ),
    "Visibilities, continuum: PLOP": ("Continuum, {state}", "Best peer / ELFS"),
    "Visibilities, spectral line: PLOP": ("Line, {state}", "Best peer / ELFS"),
    "Cube: BlockPartitionFile": ("Cube, {state}", "Best chunked / ELFS"),
    "Compressed field: MLOC, VMS": ("Field", "Best compressed / VMS"),
}


def ratios(page: str, title: str, column: str, state: str) -> dict[str, float]:
    """One column of a table, by the names of its rows. A table may hold both states."""
    text = page.split(f"### {title.format(state=state)} (ms)\n\n")[1].split("\n\n")[0]
    names, _, *rows = (line.strip("|").split("|") for line in text.splitlines())
    at = [name.strip() for name in names].index(column)
    return {
        row[0].strip().removesuffix(f", {state}").removesuffix(", over ELFS"): float(found[0])
        for row in rows
        if (found := re.search(r"[\d.]+", row[at])) and ("{state}" in title or state in row[0])
    }


def main() -> None:
    """One panel for each workload."""
    page = (DOCS / "performance.md").read_text()
    figure = Figure((11, 10.5), 100, layout="constrained")
    for panel, (title, table) in zip(figure.subplots(3, 2).flat, PANELS.items(), strict=True):
        for state, shift, colour in (("warm", -0.2, "#d6604d"), ("cold", 0.2, "#4393c3")):
            found = ratios(page, *table, state)
            places, widths = (
                [at + shift for at in range(len(found))],
                [r - 1 for r in found.values()],
            )
            panel.barh(places, widths, 0.4, left=1, color=colour, label=state)
        panel.set_yticks(range(len(found)), list(found))
        panel.set(title=title, xscale="log", xlim=(0.06, 60), ylim=(len(found) - 0.4, -0.6))
        panel.set_xticks([0.1, 0.3, 1, 3, 10, 30], ["0.1", "0.3", "1", "3", "10", "30"])
        panel.axvline(1, color="black", linewidth=0.8)
    panel.legend()
    figure.supxlabel("Speed over the best peer on each row. Left of 1, ELFS loses.")
    figure.savefig(DOCS / "performance.png")


if __name__ == "__main__":
    main()
