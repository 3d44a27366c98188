"""Tells from the headers what a FITS file holds."""

import io

from elfs.arrays.sources import ArraySource
from elfs.base.formats import ReadOptions
from elfs.devices import Device
from elfs.devices.stream import DeviceStream
from elfs.errors import ArgumentError, FormatError, warn
from elfs.records.sources.base import Source
from filetypes.fits_syntax.hdus import HDU, read_hdus
from filetypes.formats.fits.image import image_source, is_image
from filetypes.formats.fits.table import FitsTableSource
from filetypes.formats.visibilities.rows import AipsTable, IdiTable, RandomGroups, RowTable
from filetypes.formats.visibilities.source import VisibilitySource

_DUMMY_IMAGE = 2880
_ROW_TABLES: dict[str, type[AipsTable | IdiTable]] = {"UV_DATA": IdiTable, "AIPS UV": AipsTable}


def fits_source(device: Device, options: ReadOptions) -> Source | ArraySource:
    """The visibilities if there are any, else the first table or image; or the HDU asked for."""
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
    images = [] if options.wants_records else [hdu for hdu in chosen if is_image(hdu)]
    # AIPS writes a catalogue behind a dummy image, and a real image before its tables.
    if images and (
        not tables or images[0].data_size > _DUMMY_IMAGE or images[0].values.get("ZIMAGE")
    ):
        if len(images) + len(tables) > 1:
            others = _listing([hdu for hdu in hdus if hdu in images or hdu in tables], hdus)
            warn(f"the first image of {device.name} is taken; --hdu chooses among {others}")
        return image_source(device, hdus, images[0])
    if not tables:
        where = "" if options.hdu is None else f" in HDU {options.hdu}"
        sought = "visibilities or table" + ("" if options.wants_records else " or image")
        raise FormatError(f"{device.name} has no {sought}{where}; it has {_listing(hdus)}")
    if len(tables) > 1:
        warn(
            f"{device.name} has several tables, and the first is taken; "
            f"--hdu chooses among {_listing(tables, hdus)}"
        )
    if tables[0].values.get("ZTABLE"):
        raise FormatError(f"{device.name} holds a compressed table; unpack it with funpack")
    if _has_parts_of_astropy(tables[0]):
        from filetypes.formats.astronomical import read_by_astropy

        stream, number = io.BufferedReader(DeviceStream(device, "rb")), hdus.index(tables[0])
        return read_by_astropy(
            stream, "fits", device.name, options, hdu=number, character_as_bytes=False
        )
    return FitsTableSource(device, hdus, tables[0], options)


def _has_parts_of_astropy(table: HDU) -> bool:
    """Whether astropy has stored a mask, or half of a time, as a column of its own."""
    titles = (str(value) for key, value in table.values.items() if key.startswith("TTYPE"))
    is_noted = b"--BEGIN-ASTROPY-SERIALIZED-COLUMNS--" in table.raw_header
    return is_noted and any(title.endswith((".mask", ".jd1")) for title in titles)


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
