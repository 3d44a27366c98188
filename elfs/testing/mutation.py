"""Feeds a parser seeded mutations of a file, under limits of memory and time."""

import random
import re
import resource
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from unittest import mock

import numpy as np

from elfs.errors import ELFSError
from elfs.testing.processes import in_child

_EXTRA_MEMORY = 2 << 30
_SECONDS_EACH = 10
_NUMBER = re.compile(rb"-?\d+")
_TOKENS = (b"0", b"-1", b"1", b"9" * 9, b"9" * 19, b"1E99", b"0.5", b"[]", b'""', b"null", b"T")


@contextmanager
def matching_checksums() -> Iterator[None]:
    """Give all bytes one checksum, so that a file written meanwhile passes however it is changed.

    To a parser, that is the same as a mutation after which every checksum was recomputed.
    """
    with (
        mock.patch("elfs.storage.slots.checksum", return_value=0),
        mock.patch("elfs.kernels.checksum_ranges", lambda _, at, __: np.zeros(len(at), np.int64)),
    ):
        yield


def survives_mutation(
    content: bytes, use: Callable[[bytes], object], places: Sequence[int], trials: int
) -> bool:
    """Whether `use` either returns or raises an ELFSError, for each of `trials` mutations.

    Each changes up to three of the given `places`: a byte, a 64-bit word, or a decimal number.
    """

    def try_all() -> None:
        with suppress(OSError), open("/proc/self/statm") as status:
            limit = int(status.read().split()[0]) * resource.getpagesize() + _EXTRA_MEMORY
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        warnings.simplefilter("ignore")
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        for seed in range(trials):
            signal.alarm(_SECONDS_EACH)
            try:
                use(_mutated(content, places, random.Random(seed)))
            except ELFSError:
                pass
            except BaseException as error:
                error.add_note(f"in mutation {seed}")
                raise

    return in_child(try_all) == 0


def _mutated(content: bytes, places: Sequence[int], chance: random.Random) -> bytes:
    mutant = bytearray(content)
    for place in chance.choices(places, k=chance.randint(1, 3)):
        kind, number = chance.randrange(4), _NUMBER.search(content, place, place + 40)
        if kind < 2 and number:
            token = chance.choice(_TOKENS).rjust(len(number[0]))
            mutant[max(0, number.end() - len(token)) : number.end()] = token[: number.end()]
        elif kind == 2:
            word = chance.choice([0, 1, 2**31, 2**32 - 1, 2**63 - 1, 2**64 - 1, len(content)])
            mutant[place : place + 8] = word.to_bytes(8, "little")
        else:
            mutant[place] = chance.choice([mutant[place] ^ 1 << chance.randrange(8), *b"\xff09 "])
    return bytes(mutant[: len(content)])
