"""`elfs info`."""

import argparse
from typing import Any

import elfs
from elfs.cli import options as shared
from elfs.cli.output import print_json
from elfs.cli.terminal import printable, progress_bar
from elfs.support.resources import format_size
from elfs.tools.describing import field_types, is_stored, section


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="an ELFS file, or anything that `elfs convert` reads")
    form = parser.add_mutually_exclusive_group()
    form.add_argument(
        "--layout", action="store_true", help="only the fields and the layout, which reads no data"
    )
    form.add_argument("--json", action="store_true", help="print JSON, with the whole header")
    shared.add_resources(parser)
    shared.add_reading(parser)


def run(options: argparse.Namespace) -> None:
    if not (options.json or options.layout or is_stored(options.file)):
        with progress_bar() as progress:
            text = elfs.info(
                options.file,
                progress=progress,
                **shared.resources(options),
                **shared.reading(options),
            )
        print(text)
        return
    with elfs.open(options.file, **shared.resources(options)) as file:
        stats, dtype = file.report_stats(), file.internals.record_dtype
        if options.json:
            fields = field_types(dtype, {})
            print_json(
                {"type": file.type_name, "fields": fields, "stats": stats, "header": file.header}
            )
            return
        if options.layout:
            print(printable(f"{file.path}: {file.type_name}, {file.summary()}"))
            print(section("Fields", field_types(dtype, file.units)))
        else:
            with progress_bar() as progress:
                text = elfs.info(file, progress=progress)
            print(text)
        print(
            section(
                "Layout",
                {name.replace("_", " "): _figure(name, value) for name, value in stats.items()},
            )
        )


def _figure(name: str, value: Any) -> str:
    if name.endswith(("_size", "_used", "_required")) and value is not None:
        return format_size(value)
    if name.endswith("utilization"):
        return f"{value:.1%}"
    if name == "access":
        return "; ".join(_figure("", one) for one in value)
    if isinstance(value, dict):
        return ", ".join(f"{key} {_figure('', one)}" for key, one in value.items())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return (
            f"{value:,}"
            if isinstance(value, int)
            else f"{value:,.2f}"
            if value > 0.1
            else f"{value:.2g}"
        )
    return str(value)
