"""The registry of ways to compress a page, and the built-in ones."""

from elfs.storage.codecs import general, isabela, isobar, zfp  # noqa: F401
from elfs.storage.codecs.base import Codec, chosen_codec, stored_codec

__all__ = ["Codec", "chosen_codec", "stored_codec"]
