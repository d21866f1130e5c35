"""Shots that stand more than once among others, as when a buffer is saved again. Only the first of each counts."""

from dataclasses import replace

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.records.records import list_shots
from kerr_readout.records.seen import is_short
from kerr_readout.records.shots import SameShots, Shots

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


def copies_in(*parts: Shots) -> list[np.ndarray]:
    """`is_copy` for shots in memory, with each part coming after those before it."""
    kind = min((part.traces.dtype for part in parts), key=lambda each: each.itemsize)
    prints = [exact_prints(chunk.traces.astype(kind, copy=False)) for part in parts for chunk in part.chunks()]
    found = is_copy(np.concatenate(prints), parts[0].traces) if all(map(len, parts)) else np.zeros(0, bool)
    return np.split(np.resize(found, sum(map(len, parts))), np.cumsum([len(part) for part in parts[:-1]], dtype=int))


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
    copies = (copies_in(shots) if earlier is None else copies_in(earlier, shots))[-1]
    remarks = copies_remarks(
        copies, shots.shot_numbers, "earlier ones" if earlier is None else "training or other shots"
    )
    return (replace(shots, numbers=shots.shot_numbers)[~copies] if remarks else shots), remarks
