"""Numbers as *keys*: unsigned integers of their width, in their order, with every bit kept.

A negative zero comes just before a positive one, and NaNs lie beyond the infinities.
"""

import math

import numpy as np

from elfs.support.ndarrays import Array, DType


def flips_of(dtype: DType) -> tuple[int, int]:
    """The bits in which a number differs from its key, if the key's top bit is clear or set."""
    top = 1 << 8 * dtype.itemsize - 1
    return {"f": (2 * top - 1, top), "i": (top, top)}.get(dtype.kind, (0, 0))


def bits_of(values: Array) -> Array:
    """The same memory as unsigned integers."""
    return values.view(f"u{values.itemsize}")


def to_keys(values: Array) -> Array:
    """The keys of some numbers, in a new array."""
    if values.dtype.kind != "f":
        return np.asarray(bits_of(values) ^ flips_of(values.dtype)[1])
    keys = bits_of(values.view(f"i{values.itemsize}") >> 8 * values.itemsize - 1)
    keys |= flips_of(values.dtype)[1]
    keys ^= bits_of(values)
    return keys


def from_keys(keys: Array, dtype: DType) -> Array:
    """The numbers that some keys stand for."""
    flips = np.array(flips_of(dtype), keys.dtype)[keys >> 8 * keys.itemsize - 1]
    return np.asarray(keys ^ flips).view(dtype)


def exponent_of(dtype: DType) -> int:
    """The bits of a float's exponent. Other numbers have none."""
    return (1 << np.finfo(dtype).nexp) - 1 << np.finfo(dtype).nmant if dtype.kind == "f" else 0


def is_extreme(values: Array) -> Array:
    """Which floats are zero, subnormal, infinite or NaN."""
    exponents = bits_of(values) & (full := exponent_of(values.dtype))
    return np.asarray((exponents == 0) | (exponents == full))


def rounded(values: Array, error: float) -> Array:
    """Numbers within a relative `error` of these, with as many trailing zero bits as that allows.

    Rounding again changes nothing. Integers, and floats that `is_extreme`, stay as they are.
    """
    if values.dtype.kind != "f" or not error:
        return values
    dropped = np.finfo(values.dtype).nmant - max(0, math.ceil(-math.log2(error)) - 1)
    if dropped < 1:
        return values
    bits = bits_of(values) + (1 << dropped - 1)
    nearest = (bits >> dropped << dropped).view(values.dtype)
    return np.where(is_extreme(values) | is_extreme(nearest), values, nearest)
