"""`elfs flag`."""

import argparse
from typing import Any

import elfs
from elfs.cli import options as shared
from elfs.cli.output import print_json
from elfs.cli.terminal import printable, say
from elfs.errors import ArgumentError
from elfs.support.ndarrays import Array, names_of
from elfs.support.quoting import listing, table_lines

_SUMMED_BY = {"antenna": "Antenna", "spw": "Window", "scan": "Scan"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Without a condition or an action it changes nothing, and prints the summary. "
        "Example: elfs flag obs.plop --save before --set antenna=ea05 --set scan=3"
    )
    parser.add_argument("file", help="an ELFS file of visibilities")
    shared.add_conditions(parser)
    parser.add_argument("--all", action="store_true", help="select every sample")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--unflag", action="store_true", help="clear the flags of the selection")
    action.add_argument(
        "--summary", action="store_true", help="only sum up the flags of the selection"
    )
    action.add_argument(
        "--table", action="store_true", help="apply the AIPS FG table of the source"
    )
    action.add_argument("--restore", metavar="NAME", help="bring back a saved version of the flags")
    action.add_argument("--forget", metavar="NAME", help="drop a saved version")
    parser.add_argument("--save", metavar="NAME", help="first save the flags as they are")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a saved version of that name"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="say what would change, and change nothing"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    shared.add_sole_writer(parser)
    shared.add_resources(parser)


def run(options: argparse.Namespace) -> None:
    has_selection = bool(options.set or options.excluded or options.all)
    is_of_all = options.table or options.restore is not None or options.forget is not None
    if has_selection and is_of_all:
        raise ArgumentError(
            "--table, --restore and --forget are for the whole file, and take no selection"
        )
    if options.unflag and not has_selection:
        raise ArgumentError("say what to unflag, with --set, --not or --all")
    changes = is_of_all or options.save is not None or (has_selection and not options.summary)
    mode = "r+" if changes and not options.dry_run else "r"
    with elfs.open(
        options.file, mode, sole_writer=options.sole_writer, **shared.resources(options)
    ) as file:
        if not hasattr(file, "flag"):
            raise ArgumentError(f"{file.path} holds no visibilities, so it has no flags")
        window = shared.selected(file, options)
        shared.say_if_empty(window)
        for condition in options.excluded:  # A slip here would flag what was to be spared.
            spared = shared.selected(file, argparse.Namespace(set=[condition], excluded=[]))
            if reason := spared.why_empty():
                say(f"--not spares no records: {reason}")
        done, count = _act(file, window if has_selection else None, options)
        is_of_selection = has_selection and mode == "r"
        summary = file.flag_summary(window if is_of_selection else None)
        versions = file.flag_versions
    if options.json:
        tables = {
            key: [dict(zip(names_of(one.dtype), row, strict=True)) for row in one.tolist()]
            for key, one in summary.items()
        }
        print_json({"changed": count, "dry_run": options.dry_run, "versions": versions} | tables)
        return
    for line in done:
        print(printable(line))
    _print_summary("the selection" if is_of_selection else options.file, summary)
    if versions:
        print("", printable(f"Saved versions: {listing(versions)}"), sep="\n")


def _act(
    file: Any, window: "elfs.QueryWindow | None", options: argparse.Namespace
) -> tuple[list[str], int]:
    """What was done, in words, and to how many samples."""
    done, is_dry, count = [], options.dry_run, None

    def said(verb: str, past: str, what: str) -> None:
        done.append(f"Would {verb} {what}" if is_dry else f"{past} {what}")

    if options.save is not None:
        if not is_dry:
            file.save_flags(options.save, overwrite=options.overwrite)
        said("save", "Saved", f"the flags as {options.save!r}")
    if options.forget is not None:
        if not is_dry:
            file.forget_flags(options.forget)
        said("drop", "Dropped", f"the version {options.forget!r}")
    elif options.restore is not None:
        count = file.restore_flags(options.restore, dry_run=is_dry)
        said("restore", "Restored", f"the flags of {count:,} samples")
    elif options.unflag:
        count = file.unflag(window, dry_run=is_dry)
        said("unflag", "Unflagged", f"{count:,} samples")
    elif options.table:
        count = file.apply_flag_table(dry_run=is_dry)
        said("flag", "Flagged", f"{count:,} more samples")
    elif window is not None and not options.summary:
        before = file.flag_summary(window)["pol"]
        count = file.flag(window, dry_run=is_dry)
        # The summary has counted those as flagged all along.
        weightless = count - int((before["samples"] - before["flagged"]).sum())
        aside = f", of which {weightless:,} had no weight" * (weightless > 0)
        said("flag", "Flagged", f"{count:,} more samples{aside}")
    return done, count or 0


def _print_summary(whose: str, summary: dict[str, Array]) -> None:
    total, flagged = (int(summary["pol"][name].sum()) for name in ("samples", "flagged"))
    share = f"{flagged / max(1, total):.1%}"
    print(printable(f"In {whose}, {flagged:,} of {total:,} samples are flagged ({share})"))
    for key, title in _SUMMED_BY.items() if total else ():
        rows = [
            (
                f"{label} {name}" if name != str(label) else name,
                f"{samples:,}",
                f"{own:,}",
                f"{own / max(1, samples):.1%}",
            )
            for label, name, samples, own in summary[key].tolist()
        ]
        print("", *table_lines([(title, "Samples", "Flagged", "Share"), *rows], [0]), sep="\n")
