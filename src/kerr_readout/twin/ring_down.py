"""What a jump does to a trace.

Neither the resonator's output nor its slope jumps with the level. So a path starts each stage at some gap from its new
level's jump-free trace, and that gap rings down at the new level's two poles. All of this is linear in those traces.
"""

from functools import cache

import numpy as np

from kerr_readout.twin.paths import Paths


@cache
def _at_edges(bins: int) -> np.ndarray:
    """Takes a trace to its value and its slope at each edge, (bins, edges, 2)."""
    unit = np.eye(bins)
    values = np.pad((unit[:, 1:] + unit[:, :-1]) / 2, ((0, 0), (1, 1)), mode="edge")
    slopes = np.pad(np.diff(unit, axis=1), ((0, 0), (1, 1)))
    return np.stack([values, slopes], axis=2)


class RingDowns:
    """Of these paths. Traces are complex, and `poles` are (levels, 2)."""

    def __init__(self, paths: Paths) -> None:
        self.paths = paths
        self._starts = np.pad(paths.times, ((0, 0), (1, 0)))
        elapsed = np.arange(paths.bins) - np.take_along_axis(self._starts, paths.stages, axis=1)
        # For each path and bin, its place in a flat table of (path, stage), and in one of (level, bins since the jump).
        self._stage_index = np.arange(0, paths.levels.size, paths.levels.shape[1])[:, None] + paths.stages
        self._mode_index = paths.course * paths.bins + elapsed

    def of(self, steady: np.ndarray, poles: np.ndarray) -> np.ndarray:
        """Each path's distance from the jump-free trace of the level that it is at, (paths, bins)."""
        at_edges = np.tensordot(steady, _at_edges(self.paths.bins), 1)
        old, new, edge = self.paths.transitions
        return self._of_gaps(at_edges[old, edge] - at_edges[new, edge], poles)

    def gradient(self, by_trace: np.ndarray, poles: np.ndarray) -> np.ndarray:
        """The adjoint of `of`: a gradient in the ring-downs (paths, bins) as one in the jump-free traces."""
        paths = self.paths
        old, new, edge = paths.transitions
        by_edge = np.zeros((len(poles), paths.bins + 1, 2), complex)
        for jump, order in np.ndindex(2, 2):
            gaps = np.zeros((len(edge), 2, 2))
            gaps[:, jump, order] = 1
            by_gap = np.vecdot(self._of_gaps(gaps, poles), by_trace)
            np.add.at(by_edge, (old[:, jump], edge[:, jump], order), by_gap)
            np.subtract.at(by_edge, (new[:, jump], edge[:, jump], order), by_gap)
        return np.tensordot(by_edge, _at_edges(paths.bins), ((1, 2), (1, 2)))

    def _of_gaps(self, gaps: np.ndarray, poles: np.ndarray) -> np.ndarray:
        """`gaps` are in value and in slope at each jump, (paths, 2, 2). The second adds to what the first left."""
        old, new, _ = self.paths.transitions
        lengths = np.diff(self._starts, axis=1)
        amplitudes = np.zeros((*self.paths.levels.shape, 2), complex)
        for jump in range(2):
            left = amplitudes[:, jump] * np.exp(-poles[old[:, jump]] * lengths[:, jump, None])
            value = gaps[:, jump, 0] + left.sum(axis=1)
            slope = gaps[:, jump, 1] - (poles[old[:, jump]] * left).sum(axis=1)
            slow, fast = poles[new[:, jump]].T
            amplitudes[:, jump + 1, 1] = (slope + slow * value) / (slow - fast)
            amplitudes[:, jump + 1, 0] = value - amplitudes[:, jump + 1, 1]
        middles = np.arange(self.paths.bins)[:, None] + 0.5
        modes = np.exp(-poles[:, None] * middles)
        rings = amplitudes.reshape(-1, 2).take(self._stage_index, axis=0)
        rings *= modes.reshape(-1, 2).take(self._mode_index, axis=0)
        return rings[..., 0] + rings[..., 1]
