"""Recognising shots: those that stand twice among others, and those that shaped a model."""

from dataclasses import dataclass, replace

import numpy as np

from kerr_readout.data.records import SameShots, Shots, list_shots
from kerr_readout.errors import InputError

# Up to this many fingerprints are kept as they are, in 1 MB. More go into a Bloom filter of 2 MB.
_MOST_EXACT, _FILTER_BITS, _PROBES = 2**17, 2**24, 5
_RANKED_VALUES = 48
# So many points show how finely they are rounded.
_SAMPLED_POINTS = 20_000
# Points are finely rounded if chance could make at most this share of them recur.
_MOST_RECURRING = 0.25
_FEW = 3
# Among coarser ones a copy is a run of shots so long that chance repeats one in this share of files.
_FALSE_RUNS = 1e-3
# Within one state a value is at most this much commoner than among all shots.
_STATES_FACTOR = 8
_FEWEST_DISTINCT = 2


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


def exact_prints(traces: np.ndarray) -> np.ndarray:
    """64 bits a shot, which are equal only for the very same samples."""
    words = (traces.reshape(len(traces), -1).astype(float) + 0).view(np.uint64)
    return _mixed(words ^ words >> np.uint64(32))


def _mixed(words: np.ndarray) -> np.ndarray:
    return words @ (np.random.default_rng(0).integers(2**64, size=words.shape[1], dtype=np.uint64) | np.uint64(1))


def _is_repeat(prints: np.ndarray) -> np.ndarray:
    is_repeat = np.ones(len(prints), bool)
    is_repeat[np.unique(prints, return_index=True)[1]] = False
    return is_repeat


def is_copy(prints: np.ndarray, some_traces: np.ndarray) -> np.ndarray:
    """For each shot, by its print. Points in whole counts also recur by chance, and those are no copies."""
    is_repeat = _is_repeat(prints)
    if not is_repeat.any() or not is_short(some_traces[0].size):
        return is_repeat
    distinct = len(prints) - is_repeat.sum()
    if (by_chance := _recurring_share(some_traces[:_SAMPLED_POINTS], distinct)) > _MOST_RECURRING:
        return _is_in_repeated_run(prints)
    return is_repeat & (is_repeat.sum() > by_chance * distinct + _FEW)


def _recurring_share(traces: np.ndarray, distinct: int) -> float:
    """A bound, for so many distinct points: the volume that rounding merges, over that between neighbours."""
    from scipy.spatial import KDTree  # slow to import

    points = np.unique(traces.reshape(len(traces), -1).astype(float), axis=0)
    if len(points) < _FEW:
        return 1.0
    gaps = KDTree(points).query(points, k=[2])[0]
    return float((gaps.min() / np.median(gaps)) ** np.count_nonzero(np.ptp(points, axis=0)) * distinct / len(points))


def shortest_run(commonest_share: float, shots: int, places: int = 1) -> int:
    """The length of a run that chance lets no shot begin, if it may match any of so many `places`."""
    chance = _STATES_FACTOR * commonest_share
    return min(shots, int(np.ceil(np.log(_FALSE_RUNS / shots / places) / np.log(chance)))) if 0 < chance < 1 else shots


def _is_in_repeated_run(prints: np.ndarray) -> np.ndarray:
    commonest = np.unique(prints, return_counts=True)[1].max()
    length = shortest_run(commonest / len(prints), len(prints), places=len(prints))
    if length >= len(prints):
        return np.zeros(len(prints), bool)
    starts = _is_repeat(_mixed(np.lib.stride_tricks.sliding_window_view(prints, length)))
    return np.convolve(starts, np.ones(length, bool))


def copies_remarks(copies: np.ndarray, numbers: np.ndarray, of: str = "earlier ones") -> list[str]:
    """What to say once they are left out. Shots that are nothing but copies are refused."""
    if not copies.any():
        return []
    found = f"{copies.sum():,} of {len(copies):,} shots are copies of {of}"
    if (~copies).sum() < _FEWEST_DISTINCT:
        raise InputError(f"{found}, so too few are left. Give shots that were each recorded once.")
    return [f"{found}, and are left out: {list_shots(numbers[copies])}."]


def without_copies(shots: SameShots, earlier: Shots | None = None) -> tuple[SameShots, list[str]]:
    """Of each other, or of `earlier` shots; with the remark, if there were any."""
    parts: list[Shots] = [shots] if earlier is None else [earlier, shots]
    if not all(map(len, parts)):
        return shots, []
    kind = min((part.traces.dtype for part in parts), key=lambda each: each.itemsize)
    prints = [exact_prints(chunk.traces.astype(kind, copy=False)) for part in parts for chunk in part.chunks()]
    copies = is_copy(np.concatenate(prints), parts[0].traces)[-len(shots) :]
    remarks = copies_remarks(
        copies, shots.shot_numbers, "earlier ones" if earlier is None else "training or other shots"
    )
    return (replace(shots, numbers=shots.shot_numbers)[~copies] if remarks else shots), remarks
