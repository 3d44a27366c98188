"""From a path to the device that holds its data."""

from contextlib import ExitStack

from elfs.devices.base import Device
from elfs.devices.local import LocalDevice, Path

VOLUME_MAGIC = b"ELFS volume 1\n"


def open_device(path: Path, writable: bool) -> Device:
    """The file itself, or the volume that it stands for."""
    with ExitStack() as held:
        device = held.enter_context(LocalDevice.open(path, writable))
        if device.read(0, min(device.size(), len(VOLUME_MAGIC))) == VOLUME_MAGIC:
            from elfs.devices.volume import open_volume

            return open_volume(device, writable)
        held.pop_all()
        return device
