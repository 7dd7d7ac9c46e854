"""When a forecast is valid."""

from __future__ import annotations

import struct
import zlib
from typing import NamedTuple

import numpy as np


class Moment(NamedTuple):
    """The valid time (in seconds, or the model's own time), the lead, and the share of the year.

    ``start`` is the same for all leads of one run, and NaN if there are no leads. ``issued`` is the start
    wherever it is known, with leads or without.
    """

    time: float = np.nan
    lead: float = 0.0
    season: float = np.nan
    start: float = np.nan
    issued: float = np.nan

    def rng(self, seed: int, purpose: str) -> np.random.Generator:
        """Random numbers that depend on the seed, the time and their purpose, and on nothing else."""
        # Adding zero turns -0.0, which has other bits, into 0.0.
        time = struct.unpack("2Q", struct.pack("2d", self.time + 0.0, self.lead + 0.0))
        numbers = int(seed), *time, zlib.crc32(purpose.encode())
        # The words that NumPy would cut these numbers into, only much faster.
        words = b"".join(n.to_bytes(4 * max(-(-n.bit_length() // 32), 1), "little") for n in numbers)
        return np.random.Generator(np.random.PCG64(np.frombuffer(words, "<u4").astype(np.uint32)))

    @property
    def run(self) -> Moment:
        """What all leads of one run share, for random numbers that they must share too."""
        return Moment(self.time if np.isnan(self.start) else self.start)
