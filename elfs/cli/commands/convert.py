"""`elfs convert`."""

import argparse
import os
import re
import time
from pathlib import Path
from typing import Any

import elfs
from elfs.cli import options as shared
from elfs.cli.terminal import printable, progress_bar, say
from elfs.errors import ArgumentError
from elfs.support.resources import format_size

_LAYOUT = ["block_shape", "order", "codec", "geometry", "mapping", "primary"]
_LAYOUT += ["bins", "error", "levels", "chunk_shape", "subfiles", "stripe_size", "access"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] SOURCE... [TARGET]"
    parser.add_argument(
        "paths",
        nargs="+",
        metavar="SOURCE",
        help="FITS, a Measurement Set, UVH5, Parquet, Arrow, npy, CSV and other text tables, "
        "VOTable, HDF5, netCDF or Zarr. Of "
        "several names the last is the target, which may be a URL. By default it is the source's "
        "name with .plop or the type, here.",
    )
    parser.add_argument(
        "--type",
        help="plop, grid, line, continuum, block, multimap, mloc or the name of a class",
    )
    shared.add_names(parser, "--axes", "keys to cluster by, main sort key first")
    parser.add_argument("--page-size", metavar="SIZE", help="default: chosen from the data")
    shared.add_access(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing target")
    parser.add_argument("--append", action="store_true", help="add to an existing target")
    shared.add_sole_writer(parser)
    group = parser.add_argument_group("arrays")
    group.add_argument("--block-shape", type=_sides, metavar="A,B", help="default: from the shape")
    group.add_argument(
        "--order",
        help="hilbert (the default), z or row-major; for mloc, such as VMS (the default) or SVM",
    )
    group.add_argument(
        "--codec",
        help="zstd, zlib, isobar, isabela, zfp or none (default: zstd for mloc, else none)",
    )
    group.add_argument("--bins", type=int, metavar="N", help="for mloc (default: 100)")
    group.add_argument("--error", type=float, help="for mloc: a relative error, such as 0.001")
    group.add_argument("--levels", type=int, metavar="N", help="for mloc: the coarsest resolution")
    group.add_argument("--chunk-shape", type=_sides, metavar="A,B", help="for mloc: powers of two")
    group.add_argument(
        "--subfiles", action="store_const", const=True, help="for mloc: files for each bin"
    )
    group.add_argument("--stripe-size", metavar="SIZE", help="of the subfiles (default: 1MiB)")
    group.add_argument("--geometry", help="for multimap: a preset or a TOML file")
    group.add_argument("--mapping", help="for multimap: multimap, naive, z or hilbert")
    group.add_argument("--primary", metavar="DIM", help="for multimap: the dimension that streams")
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="of a Dask cluster, for plop, mloc and types that allow it",
    )
    shared.add_resources(parser)
    shared.add_reading(parser)


def run(options: argparse.Namespace) -> None:
    started = time.perf_counter()
    *sources, target = options.paths
    if not sources:
        suffix = options.type if options.type in ("grid", "block", "multimap", "mloc") else "plop"
        name = re.sub(
            r"(\.tar)?\.(gz|bz2|xz)$|\.(tar|tgz)$", "", Path(os.path.abspath(target)).name
        )
        sources, target = [target], f"{Path(name).stem}.{suffix}"
    elif options.overwrite and not options.append:
        _check_not_a_source(target)
    layout = {name: value for name in _LAYOUT if (value := getattr(options, name)) is not None}
    layout |= {"codec": None} if options.codec == "none" else {}
    with progress_bar() as progress:
        file = elfs.convert(
            sources,
            target,
            type=options.type,
            axes=options.axes,
            page_size=options.page_size,
            overwrite=options.overwrite,
            append=options.append,
            sole_writer=options.sole_writer,
            scheduler=options.scheduler,
            progress=progress,
            on_advice=_announce,
            **layout,
            **shared.resources(options),
            **shared.reading(options),
        )
    with file:
        print(
            printable(
                f"{file.path}: {file.type_name}, {file.summary()}; "
                f"{format_size(file.stored_size())} in {time.perf_counter() - started:.1f} s"
            )
        )


def _check_not_a_source(target: str) -> None:
    """`elfs convert *.fits --overwrite`, with the target forgotten, must not cost the last file."""
    from elfs.storage.slots import MAGIC

    if Path(target).is_file():
        with open(target, "rb") as file:
            if file.read(len(MAGIC)) not in (MAGIC, b""):
                raise ArgumentError(
                    f"the target {target} is not an ELFS file, so it is not replaced"
                )


def _sides(text: str) -> list[int]:
    return [int(side) for side in text.replace("x", ",").split(",")]


def _announce(advice: Any) -> None:
    say(f"chose type {advice.type} and axes {', '.join(advice.axes)}; see --axes and `elfs advise`")
