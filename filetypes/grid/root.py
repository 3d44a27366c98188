"""The root of the directory: a k-d tree that gives each directory page a box of the key space.

A root that was itself a grid would grow as a power of its pages when keys are related.
"""

from collections.abc import Callable

import numpy as np

from elfs import kernels
from elfs.kernels.reference_grids import median_split
from elfs.support.ndarrays import Array

NODE = np.dtype([("axis", "i8"), ("split", "u8"), ("children", "i8", 2)])
"""A leaf has the axis LEAF, and its page as its first child. Node 0 is the top."""

LEAF, UNUSED = -1, -2


class Root:
    """Nodes in one array, with children always after their parent."""

    def __init__(self, nodes: Array | None = None) -> None:
        self.nodes = np.array([(LEAF, 0, (0, 0))], NODE) if nodes is None else nodes
        inner = np.flatnonzero(self.nodes["axis"] >= 0)
        children = self.nodes["children"][inner]
        if (
            not len(self.nodes)
            or ((children <= inner[:, None]) | (children >= len(self.nodes))).any()
        ):
            raise ValueError("the root is not a tree")
        self._room = self.nodes

    def leaves_of(self, ranks: Array) -> Array:
        """The leaf of each key."""
        return kernels.find_leaves(self.nodes, ranks)

    def pages_at(self, leaves: Array) -> Array:
        """The page of each leaf."""
        return self.nodes["children"][:, 0].take(leaves)

    def leaves(self) -> Array:
        """All the leaves."""
        return np.flatnonzero(self.nodes["axis"] == LEAF)

    def leaves_below(self, node: int) -> Array:
        """The leaves of one branch."""
        found, level = [], np.array([node])
        while len(level):
            is_leaf = self.nodes["axis"][level] == LEAF
            found.append(level[is_leaf])
            level = self.nodes["children"][level[~is_leaf]].ravel()
        return np.concatenate(found)

    def leaf_of(self, page: int) -> int:
        """The leaf of a page."""
        return int(((self.nodes["axis"] == LEAF) & (self.nodes["children"][:, 0] == page)).argmax())

    def parent(self, node: int) -> int | None:
        """The node above, if any."""
        above = np.flatnonzero((self.nodes["axis"] >= 0) & (self.nodes["children"] == node).any(1))
        return int(above[0]) if len(above) else None

    def grow(
        self, node: int, keys: Array, axis: int, make_page: Callable[[Array], int | None]
    ) -> None:
        """Halve the keys below `node`, on each axis in turn, until `make_page` takes each part."""
        if (page := make_page(keys)) is not None:
            self.nodes[node] = (LEAF, 0, (page, 0))
            return
        varied = np.flatnonzero(keys.min(axis=1) != keys.max(axis=1))
        axis = int(varied[varied.searchsorted(axis) % len(varied)])
        split = median_split(np.sort(keys[axis]))
        first = self._add(2)
        self.nodes[node] = (axis, split, (first, first + 1))
        above = keys[axis] >= np.uint64(split)
        self.grow(first, keys.compress(~above, 1), axis + 1, make_page)
        self.grow(first + 1, keys.compress(above, 1), axis + 1, make_page)

    def graft(self, node: int, branch: "Root", pages: Array) -> None:
        """Put another tree in place of a leaf. `pages` has the numbers that its pages now have."""
        nodes, first = branch.nodes.copy(), len(self.nodes)
        is_leaf = nodes["axis"] == LEAF
        nodes["children"][is_leaf, 0] = pages[nodes["children"][is_leaf, 0]]
        nodes["children"][~is_leaf] += first - 1
        self._add(len(nodes) - 1)
        self.nodes[node], self.nodes[first:] = nodes[0], nodes[1:]

    def branch(self, node: int, axis: int, split: int, side: int, page: int) -> None:
        """Split at `node`. One side leads to the page, and the other to all that was there."""
        self._room = self.nodes = np.insert(self.nodes, node, np.zeros(2, NODE))
        children = self.nodes["children"]
        children[(self.nodes["axis"] >= 0)[:, None] & (children > node)] += 2
        new, old = node + 1, node + 2
        self.nodes[node] = (axis, split, (old, new) if side else (new, old))
        self.nodes[new] = (LEAF, 0, (page, 0))

    def next_axis(self, node: int) -> int:
        """The axis whose turn it is at `node`."""
        parent = self.parent(node)
        return 0 if parent is None else int(self.nodes["axis"][parent]) + 1

    def prune(self, node: int) -> None:
        """Drop the two leaves below `node`, and close up the array."""
        self.nodes["axis"][self.nodes["children"][node]] = UNUSED
        self.nodes["axis"][node] = LEAF
        kept = self.nodes["axis"] != UNUSED
        self._room = self.nodes = self.nodes[kept]
        inner = self.nodes["axis"] >= 0
        self.nodes["children"][inner] = (kept.cumsum() - 1)[self.nodes["children"][inner]]

    def _add(self, count: int) -> int:
        first = len(self.nodes)
        if first + count > len(self._room):
            self._room = np.resize(self.nodes, 2 * first + count)
        self.nodes = self._room[: first + count]
        self.nodes["axis"][first:] = UNUSED
        return first
