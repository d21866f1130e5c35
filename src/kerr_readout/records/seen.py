"""Recognising the shots that shaped a model, whatever file, order or units they come back in."""

from dataclasses import dataclass

import numpy as np

# Up to this many fingerprints are kept as they are, in 1 MB. More go into a Bloom filter of 2 MB.
_MOST_EXACT, _FILTER_BITS, _PROBES = 2**17, 2**24, 5
_RANKED_VALUES = 48


def is_short(values_a_shot: int) -> bool:
    """Whether shots have too few values for their order to be a shot's own, so that fresh ones can recur by chance."""
    return values_a_shot < _RANKED_VALUES // 2


def fingerprints(traces: np.ndarray) -> np.ndarray:
    """64 bits a shot, from the order of a few of its values, which no gain, offset or number type changes."""
    values = traces.reshape(len(traces), traces.shape[1] * traces.shape[2])
    if not is_short(values.shape[1]):
        chosen = np.unique(np.linspace(0, values.shape[1] - 1, _RANKED_VALUES).astype(int))
        words = values[:, chosen].argsort(axis=1, kind="stable").astype(np.uint64)
    else:
        words = (values.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.uint64)
    digest = np.zeros(len(words), np.uint64)
    for column in words.T:
        digest = (digest + column + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(29)
    return digest


def _probes(prints: np.ndarray) -> np.ndarray:
    stride = (prints >> np.uint64(32)) | np.uint64(1)
    return (prints[:, None] + np.arange(_PROBES, dtype=np.uint64) * stride[:, None]) % np.uint64(_FILTER_BITS)


@dataclass(frozen=True, eq=False)
class SeenShots:
    """A set of fingerprints of bounded size. It never forgets a shot; past a million it may claim a few too many."""

    table: np.ndarray  # sorted uint64 fingerprints, or the filter's bits as uint8

    @classmethod
    def none(cls) -> "SeenShots":
        return cls(np.zeros(0, np.uint64))

    def adding(self, traces: np.ndarray) -> "SeenShots":
        prints, bits = fingerprints(traces), np.zeros(0, np.uint8)
        if self.table.dtype == np.uint8:
            bits = np.unpackbits(self.table)
        elif len(prints := np.union1d(self.table, prints)) <= _MOST_EXACT:
            return SeenShots(prints)
        bits = bits if len(bits) else np.zeros(_FILTER_BITS, np.uint8)
        bits[_probes(prints)] = 1
        return SeenShots(np.packbits(bits))

    def holds(self, traces: np.ndarray) -> np.ndarray:
        """For each shot, whether it is in the set."""
        if not len(self.table):
            return np.zeros(len(traces), bool)
        prints = fingerprints(traces)
        if self.table.dtype == np.uint8:
            places = _probes(prints).astype(np.int64)
            return (self.table[places // 8] >> (7 - places % 8) & 1).all(axis=1)
        return self.table[np.searchsorted(self.table, prints) % len(self.table)] == prints

    def is_sound(self) -> bool:
        return self.table.ndim == 1 and (
            self.table.dtype == np.uint64 or (self.table.dtype == np.uint8 and 8 * len(self.table) == _FILTER_BITS)
        )
