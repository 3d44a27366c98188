"""The columns of small tables as plain values, a row at a time."""

from collections.abc import Collection, Sequence

from filetypes.fits_syntax.hdus import HDU, decode_text
from filetypes.interferometry.observation.description import Numbers


def cells(hdu: HDU, title: str, width: int = 1) -> list[Numbers]:
    """So many numbers from each row, or none if the table lacks them. Data matter more."""
    values = hdu.numbers(title, width)
    return [()] * hdu.row_count if values is None else list(map(tuple, values.tolist()))


def wholes(hdu: HDU, title: str, default: int) -> list[int]:
    """An integer from each row."""
    return [int(one[0]) if one and abs(one[0]) < 2**31 else default for one in cells(hdu, title)]


def numbered_names(hdu: HDU, numbers: Sequence[str], names: Sequence[str]) -> list[tuple[int, str]]:
    """Each row's number and name, given the titles that each may have."""
    number, name = (
        next((title for title in titles if title in hdu.columns), titles[0])
        for titles in (numbers, names)
    )
    found = hdu.typed(number, "iuf").tolist(), hdu.typed(name, "SU").tolist()
    return [(int(number), decode_text(name)) for number, name in zip(*found, strict=True)]


def other_cells(hdu: HDU, known: Collection[str]) -> list[dict[str, float | str]]:
    """Each row's single numbers and texts under any other title."""
    rows: list[dict[str, float | str]] = [{} for _ in range(hdu.row_count)]
    for title, column in hdu.columns.items():
        if title not in known and column.ndim == 1 and column.dtype.kind in "iufSU":
            for row, value in zip(rows, hdu.texts(title) or column.tolist(), strict=True):
                row[title] = value
    return rows
