"""What a file keeps of each observation beside its records: a description, and FITS tables."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from elfs.devices import Device
from elfs.errors import CorruptFileError, FormatError, StateError
from elfs.storage.container import ATTACHED, BYTE, Container
from elfs.support.ndarrays import Array, DType
from filetypes.interferometry.header_entries import amended
from filetypes.interferometry.observation import storing
from filetypes.interferometry.observation.description import Antenna, Observation

if TYPE_CHECKING:
    from filetypes.fits_syntax.hdus import HDU


def description_name(observation: int) -> str:
    """The name under which an observation's description is kept."""
    return f"{ATTACHED}observation {observation}"


def fits_tables(observation: int) -> tuple[str, str]:
    """The names under which an observation's primary header and extensions are kept."""
    return f"{ATTACHED}fits header {observation}", f"{ATTACHED}fits extensions {observation}"


def kept_observations(
    container: Container, header: Mapping[str, Any], dtype: DType, path: str
) -> list[Observation]:
    """Each as it was stored; or else from its tables; or else from the header alone."""
    found: list[Observation] = []
    arrays: dict[bytes, tuple[Antenna, ...]] = {}
    for number in range(1 + len(header.get("appended", []))):
        if container.has_table(description_name(number)):
            with container.decoding(f"its description of observation {number}"):
                found.append(storing.decode(container.blob(description_name(number)), arrays))
        elif container.has_table(fits_tables(number)[1]):
            from filetypes.interferometry.recovering import recovered

            tables = kept_hdus(container, fits_tables(number)[1], path)
            with suppress(KeyError, FormatError):  # The user may have emptied the header.
                observation, header = recovered(header, found, tables, path)
                found.append(observation)
        if len(found) == number:
            break
    polarizations = tuple(header.get("polarizations", ()))
    bare = Observation(2451544.5, polarizations, is_double=dtype["vis"].base.itemsize > 8)
    return amended(found or [bare], header)


def kept_hdus(container: Container, name: str, path: str) -> list["HDU"]:
    """The HDUs under one of the names of `fits_tables`. Their data is read when it is asked for."""
    from filetypes.fits_syntax.hdus import read_hdus

    device = KeptBytes(container, name, path)
    return read_hdus(device) if device.size() else []


def kept_history(container: Container, observation: int, path: str) -> list[str]:
    """The HISTORY cards of a source's primary header."""
    from filetypes.fits_syntax.hdus import HDU

    device = KeptBytes(container, fits_tables(observation)[0], path)
    return HDU(device, 0).history if device.size() else []


class KeptBytes(Device):
    """What is kept under a name, or else nothing."""

    def __init__(self, container: Container, name: str, path: str) -> None:
        self.name = path
        self._table = container.table(name, BYTE) if container.has_table(name) else None

    def size(self) -> int:
        return 0 if self._table is None else len(self._table)

    def read_ranges(self, ranges: Array, target: Array) -> None:
        for offset, at, length in ranges.reshape(-1, 3).tolist():
            if offset + length > self.size():
                raise CorruptFileError(f"a table that {self.name} keeps is cut short")
            if length and self._table is not None:
                target[at : at + length] = self._table.peek(offset, offset + length)

    def write(self, offset: int, data: Array) -> None:
        raise StateError("kept tables never change")

    def sync(self) -> None:
        """Nothing is ever written."""

    def truncate(self, size: int) -> None:
        raise StateError("kept tables never change")

    def close(self) -> None:
        """The file is the container's."""
