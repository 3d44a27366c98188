"""Tells from the headers what a FITS file holds."""

from elfs.devices import Device
from elfs.errors import ArgumentError, FormatError
from elfs.formats import ReadOptions
from elfs.records.sources import Source
from filetypes.formats.aips_tables import warn
from filetypes.formats.fits_hdus import HDU, read_hdus
from filetypes.formats.fits_table import FitsTableSource
from filetypes.formats.visibility_rows import AipsTable, IdiTable, RandomGroups, RowTable
from filetypes.formats.visibility_source import VisibilitySource

_ROW_TABLES: dict[str, type[AipsTable | IdiTable]] = {"UV_DATA": IdiTable, "AIPS UV": AipsTable}


def fits_source(device: Device, options: ReadOptions) -> Source:
    """The visibilities if there are any, and else the first table; or the HDU that is asked for."""
    hdus = read_hdus(device)
    chosen = hdus if options.hdu is None else _find(hdus, options.hdu, device.name)
    rows: list[RowTable] = [
        _ROW_TABLES[hdu.name.upper()](device, hdu)
        for hdu in chosen
        if hdu.name.upper() in _ROW_TABLES
    ]
    primary = hdus[0]
    # FITS-IDI says GROUPS too, but has no axes.
    has_groups = (
        primary.values.get("GROUPS") is True and len(primary.shape) > 1 and not primary.shape[0]
    )
    if has_groups and primary in chosen and not rows:
        rows = [RandomGroups(device, primary)]
    if rows:
        return VisibilitySource(device, hdus, rows, options)
    tables = [hdu for hdu in chosen if _is_table(hdu)]
    if not tables:
        where = "" if options.hdu is None else f" in HDU {options.hdu}"
        raise FormatError(
            f"{device.name} has neither visibilities nor a table{where}; it has {_listing(hdus)}"
        )
    if len(tables) > 1:
        warn(
            f"{device.name} has several tables, and the first is taken; "
            f"--hdu chooses among {_listing(tables, hdus)}"
        )
    return FitsTableSource(device, hdus, tables[0], options)


def _is_table(hdu: HDU) -> bool:
    return hdu.text("XTENSION") in ("BINTABLE", "TABLE", "A3DTABLE") and not hdu.values.get(
        "ZIMAGE"
    )


def _find(hdus: list[HDU], wanted: int | str, name: str) -> list[HDU]:
    text = str(wanted).upper()
    found = [hdu for at, hdu in enumerate(hdus) if text in (str(at), hdu.name.upper())]
    if not found:
        raise ArgumentError(f"{name} has no HDU {wanted!r}; it has {_listing(hdus)}")
    return found


def _listing(some: list[HDU], hdus: list[HDU] | None = None) -> str:
    return ", ".join(f"{(hdus or some).index(hdu)} {hdu.name or 'unnamed'}" for hdu in some[:20])
