"""ELFS: file classes whose layout and caching fit scientific data.

Names are imported when first used, so that a short script pays only for what it needs.
"""

from typing import TYPE_CHECKING

from elfs.base import registry
from elfs.support.public import lazy_names

if TYPE_CHECKING:
    from elfs.arrays.file import ArrayFile
    from elfs.base.file import File
    from elfs.base.file import (
        open as open,  # Not in __all__, where `import *` would hide the builtin.
    )
    from elfs.base.formats import Format
    from elfs.devices.simulated import SimulatedDisk
    from elfs.errors import (
        ArgumentError,
        ClosedFileError,
        CorruptFileError,
        DeviceError,
        ELFSError,
        ELFSWarning,
        ExistingFileError,
        FormatError,
        IndexingError,
        LockedFileError,
        MissingExtraError,
        MissingFileError,
        StateError,
        UnknownKeyError,
    )
    from elfs.geometry import Geometry, Zone
    from elfs.geometry.disk import Disk
    from elfs.geometry.extraction import extract_geometry
    from elfs.geometry.striped import Striped
    from elfs.records.file import RecordFile
    from elfs.storage.codecs import Codec
    from elfs.tools.plotting.figure import plot
    from elfs.tools.probing import probe
    from elfs.tools.salvaging import salvage
    from elfs.tools.spreading import spread
    from filetypes.advice.adviser import advise
    from filetypes.blockpartition.file import BlockPartitionFile
    from filetypes.conversion import convert
    from filetypes.exporting import export
    from filetypes.formats.visibilities.simulation import simulate_uvfits
    from filetypes.grid.file import GridFile
    from filetypes.interferometry.files import (
        IFContPLOPFile,
        IFGridFile,
        IFLinePLOPFile,
        IFPLOPFile,
    )
    from filetypes.listing import info
    from filetypes.mloc.file import MLOCFile
    from filetypes.multimap.file import MultiMapFile
    from filetypes.multimap.points import MultiMapPointFile
    from filetypes.plop.file import PLOPFile
    from filetypes.plop.splitting import SplitByDepth, SplitByLoad, SplitPolicy
    from queries.pieces import Piece
    from queries.stats import Explanation, Stats
    from queries.window import ASCENDING, DESCENDING, QueryWindow

__version__ = "0.1.0"

__all__ = [
    "ASCENDING",
    "DESCENDING",
    "ArgumentError",
    "ArrayFile",
    "BlockPartitionFile",
    "ClosedFileError",
    "Codec",
    "CorruptFileError",
    "DeviceError",
    "Disk",
    "ELFSError",
    "ELFSWarning",
    "ExistingFileError",
    "Explanation",
    "File",
    "Format",
    "FormatError",
    "Geometry",
    "GridFile",
    "IFContPLOPFile",
    "IFGridFile",
    "IFLinePLOPFile",
    "IFPLOPFile",
    "IndexingError",
    "LockedFileError",
    "MLOCFile",
    "MissingExtraError",
    "MissingFileError",
    "MultiMapFile",
    "MultiMapPointFile",
    "PLOPFile",
    "Piece",
    "QueryWindow",
    "RecordFile",
    "SimulatedDisk",
    "SplitByDepth",
    "SplitByLoad",
    "SplitPolicy",
    "StateError",
    "Stats",
    "Striped",
    "UnknownKeyError",
    "Zone",
    "advise",
    "convert",
    "export",
    "extract_geometry",
    "info",
    "plot",
    "probe",
    "salvage",
    "simulate_uvfits",
    "spread",
]

_FILE_TYPES = {
    "PLOPFile": "filetypes.plop.file",
    "BlockPartitionFile": "filetypes.blockpartition.file",
    "GridFile": "filetypes.grid.file",
    "MLOCFile": "filetypes.mloc.file",
    "MultiMapFile": "filetypes.multimap.file",
    "MultiMapPointFile": "filetypes.multimap.points",
    "IFGridFile": "filetypes.interferometry.files",
    "IFPLOPFile": "filetypes.interferometry.files",
    "IFContPLOPFile": "filetypes.interferometry.files",
    "IFLinePLOPFile": "filetypes.interferometry.files",
}

_HOMES = {
    **{name: "elfs.errors" for name in __all__ if name.endswith(("Error", "Warning"))},
    **_FILE_TYPES,
    "ASCENDING": "queries.window",
    "DESCENDING": "queries.window",
    "Explanation": "queries.stats",
    "Piece": "queries.pieces",
    "Stats": "queries.stats",
    "File": "elfs.base.file",
    "QueryWindow": "queries.window",
    "RecordFile": "elfs.records.file",
    "SplitByDepth": "filetypes.plop.splitting",
    "SplitByLoad": "filetypes.plop.splitting",
    "SplitPolicy": "filetypes.plop.splitting",
    "ArrayFile": "elfs.arrays.file",
    "Codec": "elfs.storage.codecs",
    "Format": "elfs.base.formats",
    "Disk": "elfs.geometry.disk",
    "Geometry": "elfs.geometry",
    "SimulatedDisk": "elfs.devices.simulated",
    "Striped": "elfs.geometry.striped",
    "Zone": "elfs.geometry",
    "extract_geometry": "elfs.geometry.extraction",
    "probe": "elfs.tools.probing",
    "spread": "elfs.tools.spreading",
    "advise": "filetypes.advice.adviser",
    "export": "filetypes.exporting",
    "info": "filetypes.listing",
    "plot": "elfs.tools.plotting.figure",
    "convert": "filetypes.conversion",
    "open": "elfs.base.file",
    "salvage": "elfs.tools.salvaging",
    "simulate_uvfits": "filetypes.formats.visibilities.simulation",
}


__getattr__ = lazy_names(globals(), _HOMES)
__dir__ = _HOMES.keys
registry.announce(_FILE_TYPES)
