"""What an Arrow column means, in plain types: whatever its encoding, nesting or extension."""

import json
import math
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

from elfs.support.extras import require
from filetypes.formats.arrow.libraries import compute, kinds, pyarrow
from filetypes.formats.lists import Unstorable

_NAME, _DETAILS = b"ARROW:extension:name", b"ARROW:extension:metadata"


def is_complex(kind: Any) -> bool:
    """Whether it is a struct of the two parts."""
    return bool(kinds.is_struct(kind)) and sorted(field.name for field in kind) == ["imag", "real"]


def is_list(kind: Any) -> bool:
    """Whether its lists may vary in length."""
    return bool(kinds.is_list(kind) or kinds.is_large_list(kind))


def plain_columns(name: str, field: Any, array: Any) -> Iterator[tuple[str, Any]]:
    """The column; or each member of a struct, named as `outer.inner`."""
    array = plain(array, field)
    if kinds.is_struct(array.type) and array.type.num_fields and not is_complex(array.type):
        for inner, values in zip(array.type, array.flatten(), strict=True):
            yield from plain_columns(f"{name}.{inner.name}", inner, values)
    else:
        yield name, array


def extension_of(field: Any) -> tuple[str, dict[str, Any]]:
    """Its name, if any, and details. Until a library registers one, only the field has these."""
    kind, notes = field.type, field.metadata or {}
    if isinstance(kind, pyarrow.BaseExtensionType):
        known = ("freq", "closed", "shape", "permutation")
        return kind.extension_name, {one: getattr(kind, one, None) for one in known}
    try:
        details = json.loads(notes.get(_DETAILS) or "{}")
    except ValueError:
        details = {}
    return notes.get(_NAME, b"").decode(errors="replace"), details if isinstance(
        details, dict
    ) else {}


def description_of(field: Any) -> str | None:
    """What is known of an extension's values beyond the plain ones."""
    name, details = extension_of(field)
    if name == "pandas.period":
        return f"The start of a period of frequency {details.get('freq')}"
    return f"An interval, closed: {details.get('closed')}" if name == "pandas.interval" else None


def plain(array: Any, field: Any) -> Any:
    """Without any dictionary, runs, views or extension."""
    name, details = extension_of(field)
    if name:
        return _meant(getattr(array, "storage", array), name, details)
    kind = array.type
    if kinds.is_dictionary(kind):
        return plain(array.dictionary, pyarrow.field("", kind.value_type)).take(array.indices)
    if kinds.is_run_end_encoded(kind):
        return plain(compute.run_end_decode(array), pyarrow.field("", kind.value_type))
    if kinds.is_string_view(kind):
        return array.cast(pyarrow.large_string())
    return array.cast(pyarrow.large_binary()) if kinds.is_binary_view(kind) else array


def _meant(stored: Any, name: str, details: dict[str, Any]) -> Any:
    if name in ("pandas.interval", "arrow.json"):
        return plain(stored, pyarrow.field("", stored.type))
    if name == "arrow.bool8":
        return compute.not_equal(stored, 0)
    if name == "arrow.uuid":
        texts = [one and str(uuid.UUID(bytes=one)) for one in stored.to_pylist()]
        return pyarrow.array(texts, pyarrow.string())
    if name == "pandas.period":
        return _starts_of_periods(stored, details.get("freq"))
    if name == "arrow.fixed_shape_tensor" and not stored.null_count:
        return _tensors(stored, details["shape"], details.get("permutation"))
    raise Unstorable(f"it is of the extension type {name}, whose meaning is not known here")


def _starts_of_periods(ordinals: Any, frequency: Any) -> Any:
    pandas, missing = require("pandas", "arrow"), np.iinfo(np.int64).min
    try:
        periods = pandas.PeriodIndex.from_ordinals(
            ordinals.fill_null(missing).to_numpy(), freq=frequency
        )
        return pyarrow.array(periods.to_timestamp(how="start"))
    except (ValueError, TypeError, OverflowError) as error:
        raise Unstorable(f"pandas cannot date its periods ({error})") from None


def _tensors(stored: Any, shape: list[int], permutation: list[int] | None) -> Any:
    order = np.arange(math.prod(shape)).reshape(shape).transpose(permutation or range(len(shape)))
    values = stored.flatten().take(
        (np.arange(len(stored))[:, None] * order.size + order.ravel()).ravel()
    )
    for side in order.shape[::-1]:
        values = pyarrow.FixedSizeListArray.from_arrays(values, side)
    return values
