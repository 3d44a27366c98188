"""UVFITS files built from raw bytes, since astropy miswrites parameters that have PZERO."""

import gzip
import io
import warnings
from itertools import takewhile

import numpy as np
from astropy.io import fits

TYPES = {8: "u1", 16: ">i2", 32: ">i4", -32: ">f4", -64: ">f8"}
MIDNIGHT = 2460000.5


def header(cards):
    lines = []
    for key, value in cards:
        if key == "HISTORY":
            lines.append(f"HISTORY {value}")
        elif isinstance(value, bytes):
            lines.append(f"{key:8}= {value.decode('latin-1')}")
        elif isinstance(value, str):
            lines.append(f"{key:8}= '{value:8}'")
        else:
            text = "FT"[value] if isinstance(value, bool) else repr(value).upper()
            lines.append(f"{key:8}= {text:>20}")
    return pad("".join(line.ljust(80) for line in [*lines, "END"]).encode("latin-1"), b" ")


def pad(data, filler=b"\0"):
    return data + filler * (-len(data) % 2880)


def table(name, columns, keywords=(), kind="BINTABLE"):
    columns = {title: np.asarray(values) for title, values in columns.items()}
    fields = [(t, c.dtype.newbyteorder(">"), c.shape[1:]) for t, c in columns.items()]
    rows = np.empty(len(next(iter(columns.values()))), fields)
    cards = [("XTENSION", kind), ("BITPIX", 8), ("NAXIS", 2), ("NAXIS1", rows.itemsize)]
    cards += [("NAXIS2", len(rows)), ("PCOUNT", 0), ("GCOUNT", 1), ("TFIELDS", len(columns))]
    for n, (title, column) in enumerate(columns.items(), 1):
        rows[title] = column
        letter = {"u1": "B", "i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D"}.get(
            column.dtype.str[1:]
        )
        form = f"{column[0].size}{letter}" if letter else f"{column.itemsize}A"
        cards += [(f"TTYPE{n}", title), (f"TFORM{n}", form)]
    return header([*cards, ("EXTNAME", name), *keywords]) + pad(rows.tobytes())


def primary(*cards):
    return header([("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True), *cards])


def antenna_table(names, keywords=(), kind="BINTABLE"):
    columns = {"ANNAME": np.array(list(names.values()), "S8"), "NOSTA": list(names)}
    return table("AIPS AN", columns, keywords, kind)


def frequency_table(offsets, widths, sideband=1):
    columns = {"FRQSEL": np.arange(1, len(offsets) + 1, dtype="i4")}
    columns |= {"IF FREQ": np.array(offsets, "f8"), "CH WIDTH": np.array(widths, "f4")}
    columns["TOTAL BANDWIDTH"] = abs(columns["CH WIDTH"])
    columns["SIDEBAND"] = np.full(np.shape(widths), sideband, "i4")
    return table("AIPS FQ", columns, [("NO_IF", np.shape(widths)[1])])


def axes(pols=1, channels=1, ifs=1, parts=3, width=1e6, pixel=1.0):
    return [
        ("COMPLEX", parts, 1.0, 1.0, 1.0),
        ("STOKES", pols, -1.0, -1.0, 1.0),
        ("FREQ", channels, 1.4e9, width, pixel),
        ("IF", ifs, 1.0, 1.0, 1.0),
        ("RA", 1, 0.0, 1.0, 1.0),
        ("DEC", 1, 0.0, 1.0, 1.0),
    ]


def uvfits(path, parameters, shape=None, data=None, bitpix=-32, cards=(), tables=(), omit=()):
    """`parameters` are (name, values[, scale, zero]); the usual ones are added if absent."""
    shape = shape or axes()
    rows = max(np.size(values) for _, values, *_ in parameters)
    named = {name[:2] if name[:2] in ("UU", "VV", "WW") else name for name, *_ in parameters}
    usual = [("UU", 0), ("VV", 0), ("WW", 0), ("DATE", 0, 1.0, MIDNIGHT), ("BASELINE", 258)]
    parameters = [*parameters, *(one for one in usual if one[0] not in {*named, *omit})]
    size = int(np.prod([axis[1] for axis in shape]))
    data = np.arange(1, rows * size + 1) if data is None else np.asarray(data)
    columns = [np.broadcast_to(values, rows) for _, values, *_ in parameters]
    groups = np.column_stack([*columns, data.reshape(rows, size)]).astype(TYPES[bitpix])
    start = [("SIMPLE", True), ("BITPIX", bitpix), ("NAXIS", len(shape) + 1), ("NAXIS1", 0)]
    start += [(f"NAXIS{n}", axis[1]) for n, axis in enumerate(shape, 2)]
    start += [("GROUPS", True), ("PCOUNT", len(parameters)), ("GCOUNT", rows), *cards]
    for n, (name, _, value, step, pixel) in enumerate(shape, 2):
        start += [(f"CTYPE{n}", name)] if name else []
        start += [(f"CRVAL{n}", value), (f"CDELT{n}", step), (f"CRPIX{n}", pixel)]
    for n, (name, _, *scaling) in enumerate(parameters, 1):
        start += [(f"PTYPE{n}", name), *zip((f"PSCAL{n}", f"PZERO{n}"), scaling, strict=False)]
    path.write_bytes(header(start) + pad(groups.tobytes()) + b"".join(tables))
    return path


def with_cards(content, start, **cards):
    """The bytes of a FITS file, with these cards set in the header that begins at `start`."""
    lines = (content[at : at + 80] for at in range(start, len(content), 80))
    lines = list(takewhile(lambda line: line[:8] != b"END     ", lines))
    rest = content[start + len(pad(bytes(80 * len(lines) + 80))) :]
    for key, value in cards.items():
        card = header([(key, value)])[:80]
        at = next((at for at, line in enumerate(lines) if line[:8] == card[:8]), len(lines))
        lines[at : at + 1] = [card]
    return content[:start] + pad(b"".join(lines) + b"END", b" ") + rest


def on_day(path, day, folder=None):
    """A copy of a file of visibilities in any form, so many days later."""
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    with warnings.catch_warnings(), fits.open(io.BytesIO(content)) as hdus:
        warnings.simplefilter("ignore")
        at = next((at for at, hdu in enumerate(hdus) if hdu.name in ("AIPS UV", "UV_DATA")), 0)
        cards, start, kind = hdus[at].header, hdus[at].fileinfo()["hdrLoc"], "T" if at else "P"
        number = next(key[5:] for key in cards[f"{kind}TYPE*"] if cards[key] == "DATE")
        zero = f"{kind}ZERO{number}"
        changed = with_cards(content, start, **{zero: float(cards.get(zero, 0) + day)})
    copy = (folder or path.parent) / f"{day:+}{path.name.removesuffix('.gz')}"
    copy.write_bytes(changed)
    return copy
