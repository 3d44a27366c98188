"""Places where bytes live. Every byte of an ELFS file passes through a `Device`."""

from elfs.devices.base import Device
from elfs.devices.local import LocalDevice, Path

__all__ = ["Device", "LocalDevice", "Path"]
