"""What a device says about itself, so that file types need not assume it."""

from elfs.geometry.base import Geometry, Timer, Zone

__all__ = ["Geometry", "Timer", "Zone"]
