"""Sets and clears the sign bits of a field, and leaves its magnitudes where they are."""

from collections.abc import Callable, Iterator

from elfs.records.access import RecordAccess
from elfs.records.changing.page_editor import PageEditor
from elfs.records.reading.signs import SIGN_STREAM, Decide, SignChange, StoredSigns, unpacked
from elfs.selecting.selection import Selection


class Signing:
    """A change to the signs of one field, in the records of a refined selection.

    The selection's columns are those that the decision needs. `begin` starts a decision, which then
    sees the records once, in the order of their pages.
    """

    def __init__(
        self, file: RecordAccess, field: str, selection: Selection, begin: Callable[[], Decide]
    ) -> None:
        self._file, self._field, self._selection, self._begin = file, field, selection, begin

    def count(self) -> int:
        """How many signs it would flip."""
        return sum(change.flipped for change in self._changes(self._signs()))

    def apply(self, pages: PageEditor) -> int:
        """Flip them, and count them."""
        if self._field in pages.store.layout.constants:
            if not any(self._changes(self._signs())):
                return 0
            pages.start_storing(self._field)
        signs, total = self._signs(), 0
        for piece, numbers, counts, bits, flipped in self._changes(signs):
            assert piece.group is not None
            if encoding := signs.encoding(piece):
                pages.replace_stream(
                    piece.group, SIGN_STREAM, numbers, encoding.stream_of(bits, counts)
                )
            else:
                data, tops = signs.plain(piece, numbers, counts)
                tops[:] = tops & 0x7F | unpacked(bits, tops.shape[1]).view("u1") << 7
                pages.replace_group(piece.group, numbers, counts, data)
            total += flipped
        pages.release_retired()
        return total

    def _signs(self) -> StoredSigns:
        return StoredSigns(self._file.container, self._file.store, self._field)

    def _changes(self, signs: StoredSigns) -> Iterator[SignChange]:
        file = self._file
        scan = file.scan_store(file.store, self._selection)[0]
        return signs.changes(scan, self._begin(), file.resources.batch_bytes)
