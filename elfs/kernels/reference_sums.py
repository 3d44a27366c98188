"""The kernels that average, count and bin samples, in NumPy.

They take *tables*: arrays with a row for each record. One of a single column stands for as many as
the others have. Sums are of doubles, and the C kernels may add them in another order.
"""

import numpy as np

from elfs.support.ndarrays import Array


def add_samples(
    values: Array, weights: Array, targets: Array, run: int, size: int, sums: Array
) -> None:
    """Add the real part, the imaginary part and 1, times the weight, to a target row of `sums`.

    `values` has the two parts in turn. Each `run` of samples makes bins of `size`, of which the
    last may be shorter. A sample counts if its weight is above 0 and the products are finite.
    """
    terms = np.empty((len(weights), weights.shape[1] // run, run, 3))
    terms[..., 2] = weights.reshape(terms.shape[:3])
    with np.errstate(all="ignore"):
        terms[..., :2] = values.reshape(*terms.shape[:3], 2) * terms[..., 2:]
        terms[~((terms[..., 2] > 0) & np.isfinite(terms[..., 0] + terms[..., 1]))] = 0
    bins = np.add.reduceat(terms, np.arange(0, run, size), axis=2)
    add_rows(bins.reshape(len(terms), sums.shape[1]), np.arange(len(terms)), targets, sums)


def add_rows(source: Array, rows: Array, targets: Array, sums: Array) -> None:
    """Add each of some rows to its target."""
    order = targets.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(targets[order], prepend=-1))
    with np.errstate(all="ignore"):
        sums[targets[order[starts]]] += np.add.reduceat(source[rows[order]], starts)


def take_means(sums: Array, values: Array, weights: Array) -> None:
    """Divide what `add_samples` gave. A bin without samples gets the value 0 and the weight -0."""
    terms = sums.reshape(*weights.shape, 3)
    has_any = terms[..., 2] > 0
    with np.errstate(all="ignore"):
        means = np.where(has_any[..., None], terms[..., :2] / terms[..., 2:], 0)
        values[:] = means.reshape(values.shape)
        weights[:] = np.where(has_any, terms[..., 2], -0.0)


def count_flags(weights: Array, run: int, is_zero_a_flag: bool, counts: Array) -> None:
    """In each run of weights: those whose sign is set, or all that are not above 0."""
    flags = ~(weights > 0) if is_zero_a_flag else np.signbit(weights)
    counts[:] = flags.reshape(*counts.shape, run).sum(axis=2)


def add_moments(values: Array, is_used: Array, labels: Array, moments: Array) -> None:
    """Add finite values to the row of their label.

    A row has a count, its first value, the sums of the differences from that and of their squares,
    the least and the greatest.
    """
    values, labels = _used(is_used & np.isfinite(values), values, labels)
    values, labels = values.astype(float), labels.astype(np.int64)
    firsts = moments[:, 1].copy()
    firsts[labels[::-1]] = values[::-1]
    moments[:, 1] = np.where(moments[:, 0] > 0, moments[:, 1], firsts)
    with np.errstate(all="ignore"):
        apart = values - moments[labels, 1]
        for column, terms in (0, None), (2, apart), (3, apart * apart):
            moments[:, column] += np.bincount(labels, terms, len(moments))
    np.minimum.at(moments[:, 4], labels, values)
    np.maximum.at(moments[:, 5], labels, values)


def bound_points(xs: Array, ys: Array, is_used: Array, bounds: Array) -> None:
    """Widen the least and greatest x and y to the finite points, and count those in the last."""
    for at, values in enumerate(_used(is_used & np.isfinite(xs) & np.isfinite(ys), xs, ys)):
        bounds[2 * at] = values.astype(float).min(initial=bounds[2 * at])
        bounds[2 * at + 1] = values.astype(float).max(initial=bounds[2 * at + 1])
    bounds[4] += len(values)


def add_points(
    xs: Array,
    ys: Array,
    is_used: Array,
    layers: Array,
    amounts: Array,
    scales: tuple[float, float, float, float],
    shape: tuple[int, int],
    grid: Array,
) -> None:
    """Add each point's amount to its cell, in the row of the grid that is its layer.

    `scales` are where the cells begin and how many there are to a unit, for x and then y. A layer
    has `shape` cells, in which y varies fastest. Points outside it are left out.
    """
    with np.errstate(all="ignore"):
        x = (xs.astype(float) - scales[0]) * scales[1]
        y = (ys.astype(float) - scales[2]) * scales[3]
    is_inside = is_used & (x >= 0) & (x < shape[0]) & (y >= 0) & (y < shape[1])
    *place, amounts = _used(is_inside, layers, x, y, amounts)
    layer, column, row = (one.astype(np.int64) for one in place)
    np.add.at(grid, (layer, column * shape[1] + row), amounts.astype(float))


def _used(mask: Array, *tables: Array) -> list[Array]:
    mask, *others = np.broadcast_arrays(mask, *tables)
    return [one[mask] for one in others]
