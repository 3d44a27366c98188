"""PLOPFile."""

from collections.abc import Sequence
from typing import Any, cast

from elfs.devices import Path
from elfs.record_file import RecordFile
from filetypes.plop.partition import Partition


class PLOPFile(RecordFile):
    """Records clustered along several keys at once, for range queries on any of them.

    Each axis is cut into slices, and one slice of each makes a bucket. Slices of the first axis
    are contiguous in the file, so sorting by it reads straight through.
    """

    placement_type = Partition

    @classmethod
    def create_from_fits(
        cls, source: Path, path: Path, axes: Sequence[str] | None = None, **options: Any
    ) -> "PLOPFile":
        """Convert visibilities, as `elfs.convert` does with this type, and return the open file."""
        from filetypes.conversion import convert

        return cast(PLOPFile, convert(source, path, type=cls, axes=axes, **options))

    def report_stats(self) -> dict[str, Any]:
        """The figures of the ELFS paper's Table 1, with sizes in bytes."""
        stats = super().report_stats()
        trees = cast(Partition, self.placement).trees
        return stats | {"slices": {axis: len(trees[axis]) for axis in self.axes}}
