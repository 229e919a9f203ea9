"""Random numbers on the host, addressed by chain, step and use.

A round asks for those of any steps in any order, which NumPy's generators cannot give at once. So
each address seeds a SplitMix64 stream (Steele, Lea and Flood, 2014), whose terms need no loop.
"""

from typing import Any, NamedTuple

import numpy as np

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))


class Noise(NamedTuple):
    """An array of streams. Like the kernels' own noise, the numbers have single precision."""

    seeds: Any

    @classmethod
    def of(cls, words: Any) -> "Noise":
        """From rows of 32-bit words."""
        high, low = np.asarray(words, np.uint64)[:, :2].T
        return cls(high << 32 | low)

    def at(self, number: Any) -> "Noise":
        """A further stream for each number, which broadcasts against these."""
        return Noise(_mixed(self.seeds + _GOLDEN * np.array(number, np.uint64, ndmin=1)))

    def uniforms(self, count: int, dtype: Any) -> Any:
        """On (0, 1), along a new last axis."""
        return _unit(self._bits(np.arange(-count, 0)) >> 32).astype(dtype)

    def normals(self, count: int, dtype: Any) -> Any:
        """By Box and Muller's method, and independent of the uniforms."""
        bits = self._bits(np.arange(-(-count // 2)))
        radius, angle = np.sqrt(-2 * np.log(_unit(bits >> 32))), 2 * np.pi * _unit(bits)
        pairs = radius * np.cos(angle), radius * np.sin(angle)
        return np.concatenate(pairs, axis=-1, dtype=dtype)[..., :count]

    def _bits(self, places: Any) -> Any:
        return _mixed(self.seeds[..., None] + _GOLDEN * places.astype(np.uint64))


def _mixed(bits: Any) -> Any:
    for shift, factor in _ROUNDS:
        bits ^= bits >> shift
        bits *= factor
    bits ^= bits >> 31
    return bits


def _unit(bits: Any) -> Any:
    """Odd multiples of 2^-24, from the low 32 bits."""
    return (bits.astype(np.uint32) >> 8 | 1).view(np.int32).astype(np.float32) * 2**-24
