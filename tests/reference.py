"""The public interface as text. `python -m tests.reference` writes the two reference pages."""

import argparse
import ast
import builtins
import inspect
import pkgutil
import re
from enum import Enum
from itertools import zip_longest
from pathlib import Path

import elfs.extend
import elfs.testing
from elfs.cli import make_parser

ROOT = Path(__file__).parent.parent
RELEASED_PINS = (ROOT / "tests" / "released" / "interface.txt").read_text().splitlines()
ADDED = (ROOT / "tests" / "added_interface.txt").read_text().splitlines()
"""New names and flags, and the signatures that have gained parameters since."""
_WIDENED = {pin.partition("(")[0]: pin for pin in ADDED}
RELEASED_TODAY = [_WIDENED.get(pin.partition("(")[0], pin) for pin in RELEASED_PINS]


def _with_new_names(pins):
    """Each follows the last of its class, or the last function."""
    for new in (pin for pin in ADDED if pin.startswith("elfs") and pin not in RELEASED_TODAY):
        home = new.partition("(")[0].rpartition(".")[0]
        start = "elfs.plot(" if home == "elfs" else f"{home}."
        pins.insert(1 + max(at for at, pin in enumerate(pins) if pin.startswith(start)), new)
    return pins


PINS = _with_new_names(list(RELEASED_TODAY))
MODULES = ("elfs", "elfs.extend", "elfs.testing")
_ALIASES = {
    "Array": "A NumPy array.",
    "DType": "A NumPy type.",
    "Box": "For each dimension, an array of ascending indices.",
    "Progress": "A function of a stage's name, the work done and its total.",
    "ASCENDING": "An order for `sort_by`.",
    "DESCENDING": "An order for `sort_by`.",
}


class _Shown(str):
    __repr__ = str.__str__


def _assigned(owner, member):
    """The docstring under a member that a class or its __init__ assigns, or None if none does."""
    found = None
    for base in owner.__mro__:
        if not base.__module__.startswith(("elfs", "filetypes", "queries")):
            continue
        (statement,) = ast.parse(inspect.getsource(base)).body
        starts = [one for one in statement.body if getattr(one, "name", "") == "__init__"]
        for block in [statement, *(node for start in starts for node in ast.walk(start))]:
            body = block.body if isinstance(getattr(block, "body", None), list) else []
            for node, after in zip_longest(body, body[1:]):
                target = re.split("[:=]", ast.unparse(node))[0]
                if isinstance(node, ast.Assign | ast.AnnAssign) and member in re.findall(
                    r"\w+", target
                ):
                    is_text = isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
                    found = found or (after.value.value if is_text else "")
    return found


def describe(name, is_called):
    """A name with its parameters and defaults if it is called, and what its docstring says."""
    home, _, member = name.rpartition(".")
    owner = pkgutil.resolve_name(home)
    if inspect.isclass(owner) and not is_called and (said := _assigned(owner, member)) is not None:
        return name, said
    found = getattr(owner, member)
    said = _ALIASES.get(member) or inspect.getdoc(found) or ""
    if not is_called:
        is_derived = inspect.isclass(found) and member not in _ALIASES
        bases = (
            [
                b.__name__
                for b in found.__bases__
                if b.__name__ in (*elfs.__all__, *_builtin_errors())
            ]
            if is_derived
            else []
        )
        return name + (f": {', '.join(bases)}" if bases else ""), said
    shown = [
        one.replace(annotation=one.empty, default=_plain(one.default))
        for one in inspect.signature(found).parameters.values()
        if one.name != "self"
    ]
    return f"{name}{inspect.Signature(shown)}", said


def _builtin_errors():
    return [name for name in dir(builtins) if name.endswith(("Error", "Warning", "Exception"))]


def _plain(default):
    return (
        _Shown("...")
        if type(default) is object
        else _Shown(default.name)
        if isinstance(default, Enum)
        else default
    )


def current(pin):
    """The line that a pinned name has today, and its description."""
    return describe(re.match(r"[\w.]+", pin)[0], "(" in pin)


def command_flags():
    """For each command, its parser and its arguments."""
    (commands,) = (
        one for one in make_parser()._actions if isinstance(one, argparse._SubParsersAction)
    )
    return {name: (own, own._actions[1:]) for name, own in commands.choices.items()}


def _cell(text):
    return " ".join(text.split()).replace("|", "\\|")


def api_page():
    lines = [
        "# API reference",
        "",
        "These names are the public interface, which later releases keep. All others may change.",
    ]
    lines += [
        "The keywords of an array type's `lay_out` are those of its `from_array` and `create`."
    ]
    for pin in filter(None, PINS):
        if pin.startswith("#"):
            lines += ["", f"#{pin}", "", "| Name | Meaning |", "|---|---|"]
        else:
            line, said = current(pin)
            lines.append(f"| `{re.sub(r'^elfs[.](extend[.])?', '', line)}` | {_cell(said)} |")
    return "\n".join([*lines, ""])


def command_page():
    lines = [
        "# Command reference",
        "",
        "[Command line](command-line.md) has examples.",
        "`--import MODULE`, given first, runs a module that",
    ]
    lines += [
        "[defines a file type](extending.md#being-found), and `--version` prints the version,",
        "and whether the C kernels are in use.",
    ]
    for name, (parser, actions) in command_flags().items():
        lines += [
            "",
            f"## elfs {name}",
            "",
            parser.description,
            "",
            "| Argument | Meaning |",
            "|---|---|",
        ]
        for one in actions:
            value = one.metavar or "|".join(one.choices or [one.dest.upper()])
            shown = f"{', '.join(one.option_strings)} {value * (one.nargs != 0)}".strip()
            lines.append(f"| `{_cell(shown)}` | {_cell((one.help or '') % vars(one))} |")
    return "\n".join([*lines, ""])


PAGES = {"api.md": api_page, "command-reference.md": command_page}

if __name__ == "__main__":
    for page, make in PAGES.items():
        (ROOT / "docs" / page).write_text(make())
