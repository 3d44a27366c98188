"""Places where bytes live. Every byte of an ELFS file passes through a `Device`."""

from elfs.devices.base import Device
from elfs.devices.local import LocalDevice, Path
from elfs.devices.memory import MemoryDevice

__all__ = ["Device", "LocalDevice", "MemoryDevice", "Path"]
