"""What a device says about itself, so that file types need not assume it."""

import attrs


@attrs.frozen
class Geometry:
    """A flat cost model. The defaults are nominal figures for a solid-state disk."""

    block_size: int = 4096
    latency: float = 100e-6
    bandwidth: float = 1e9
    queue_depth: int = 8

    def cost(self, reads: int, size: int) -> float:
        """Modelled seconds for `reads` requests that fetch `size` bytes in all."""
        return -(-reads // self.queue_depth) * self.latency + size / self.bandwidth
