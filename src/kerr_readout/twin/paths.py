"""The ways a qubit's level can run through a record, the trace of each, and a shot's likelihood under them all.

Time counts bins, and a jump falls on an edge between two. Neither the resonator's output nor its slope jumps with the
level. So a path starts each stage at some gap from its new level's jump-free trace, and that gap rings down at the new
level's two poles. All of this is linear in those traces.
"""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# A stored twin builds its paths anew from its rates, so a change in these numbers needs a new model format.
# A transition with this chance within a record is tried at every edge, and a rarer one at so many times.
_COMMON_CHANCE = 0.004
_RARE_TIMES = 10
# Two jumps in one record are tried only if they have this chance, each at so many times.
_LEAST_PAIR_CHANCE = 3e-4
_PAIR_TIMES = 9
# Half go to single jumps, and half to pairs.
_MOST_PATHS = 1500

# A floor on the logarithm, which keeps exp from slow denormals.
_LEAST_LOG_LIKELIHOOD = -50


def _grid(bins: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Edges, and the stretch of time that each stands for."""
    edges = np.unique(np.linspace(0, bins, min(count, bins) + 1).round().astype(int))
    return edges, np.diff(np.concatenate([[0], (edges[1:] + edges[:-1]) / 2, [bins]]))


def _rows(*columns: object) -> np.ndarray:
    """Three levels, two times and a span."""
    return np.column_stack(np.broadcast_arrays(*map(np.asarray, columns)))


def _single_jumps(source: int, target: int, bins: int, times: int) -> np.ndarray:
    edges, spans = _grid(bins, times)
    return _rows(source, target, target, edges, bins, spans)


def _double_jumps(chances: np.ndarray, bins: int) -> list[np.ndarray]:
    edges, spans = _grid(bins, _PAIR_TIMES)
    early, late = np.triu_indices(len(edges))
    volumes = spans[early] * spans[late] * np.where(early == late, 0.5, 1)
    routes = itertools.product(range(len(chances)), repeat=3)
    ranked = sorted(((chances[a, b] * chances[b, c] / 2, (a, b, c)) for a, b, c in routes), reverse=True)
    return [
        _rows(*route, edges[early], edges[late], volumes)
        for chance, route in ranked[: _MOST_PATHS // 2 // len(early)]
        if chance > _LEAST_PAIR_CHANCE
    ]


@dataclass(frozen=True, eq=False)
class Paths:
    """Each path has three stages. One with fewer than two jumps repeats its last level, from time `bins` on.

    Attributes:
        levels: In each stage, (paths, 3).
        times: Of the two jumps, (paths, 2).
        spans: The volume of jump times that each path stands for.
    """

    levels: np.ndarray
    times: np.ndarray
    spans: np.ndarray
    bins: int

    @classmethod
    def likely(cls, rates: np.ndarray, bins: int) -> "Paths":
        """Without a jump, with one, and with each likely pair, for `rates` (from, to) a bin."""
        chances = np.minimum(rates * bins, 1)
        is_common = chances > _COMMON_CHANCE
        finest = max(_RARE_TIMES, _MOST_PATHS // 2 // max(1, is_common.sum()))
        levels = np.arange(len(rates))
        singles = [
            _single_jumps(source, target, bins, finest if is_common[source, target] else _RARE_TIMES)
            for source, target in np.argwhere(rates > 0)
        ]
        return cls._of([_rows(levels, levels, levels, bins, bins, 1.0), *singles, *_double_jumps(chances, bins)], bins)

    @classmethod
    def from_level(cls, source: int, targets: np.ndarray, bins: int, times: int) -> "Paths":
        """One jump to each target in turn, at each of so many times."""
        return cls._of([_single_jumps(source, target, bins, times) for target in targets], bins)

    @classmethod
    def _of(cls, rows: list[np.ndarray], bins: int) -> "Paths":
        table = np.concatenate(rows)
        return cls(table[:, :3].astype(int), table[:, 3:5].astype(int), table[:, 5], bins)

    def only(self, is_kept: np.ndarray) -> "Paths":
        return Paths(self.levels[is_kept], self.times[is_kept], self.spans[is_kept], self.bins)

    @property
    def first(self) -> np.ndarray:
        return self.levels[:, 0]

    @property
    def last(self) -> np.ndarray:
        return self.levels[:, 2]

    @cached_property
    def stages(self) -> np.ndarray:
        """The jumps made by each bin, (paths, bins)."""
        return (np.arange(self.bins) >= self.times[:, :, None]).sum(axis=1)

    @cached_property
    def course(self) -> np.ndarray:
        """The level in each bin, (paths, bins)."""
        return np.take_along_axis(self.levels, self.stages, axis=1)

    @cached_property
    def exposure(self) -> np.ndarray:
        """The bins spent at each level, (paths, levels)."""
        lengths = np.diff(self.times, axis=1, prepend=0, append=self.bins)
        return (np.eye(self.levels.max() + 1)[self.levels] * lengths[..., None]).sum(axis=1)

    @cached_property
    def is_jump(self) -> np.ndarray:
        """Whether the level changes at each of `times`."""
        return self.levels[:, :-1] != self.levels[:, 1:]

    @cached_property
    def transitions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The index of each of a path's two jumps in a table of (from, to, edge)."""
        return self.levels[:, :-1], self.levels[:, 1:], self.times

    def jumps_by_edge(self, counts: np.ndarray) -> np.ndarray:
        """The jumps of so many shots on each path, (from, to, edge)."""
        levels = self.exposure.shape[1]
        table = np.zeros((levels, levels, self.bins + 1))
        np.add.at(table, self.transitions, counts[:, None] * self.is_jump)
        return table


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

    def traces(self, steady: np.ndarray, poles: np.ndarray) -> np.ndarray:
        return steady[self.paths.course, np.arange(self.paths.bins)] + self.of(steady, poles)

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


class Templates(NamedTuple):
    """The paths as whitened shots meet them.

    Attributes:
        means: Each path's trace, (paths, values).
        wanders: What a unit change of gain or phase adds to it, (kinds, paths, values).
        variances: Of those changes from shot to shot, (kinds,).
    """

    means: Tensor
    wanders: Tensor
    variances: Tensor

    def log_likelihoods(self, white: Tensor) -> Tensor:
        """(shots, paths), each less the shot's own −|x|²/2, with the wander integrated out. Shots may end early."""
        means = self.means[:, : white.shape[1]]
        result = torch.addmm(-means.square().sum(dim=1) / 2, white, means.T)
        for directions, variance in zip(self.wanders[..., : white.shape[1]], self.variances.tolist(), strict=True):
            stretch = 1 + variance * directions.square().sum(dim=1)
            along = torch.addmm(-(directions * means).sum(dim=1), white, directions.T)
            result = torch.addcmul(result - stretch.log() / 2, along.square(), variance / 2 / stretch)
        return result

    def relative_likelihoods(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """The likelihoods over each shot's largest, and the logarithm of that."""
        logs = self.log_likelihoods(white)
        largest = logs.detach().amax(dim=1, keepdim=True)
        return (logs - largest).clamp_(min=_LEAST_LOG_LIKELIHOOD).exp_(), largest[:, 0]

    def residuals(self, white: Tensor, paths: Tensor) -> Tensor:
        """Each shot less its path, and less its likeliest change of gain and phase."""
        left = white - self.means[paths]
        for directions, variance in zip(self.wanders[:, paths], self.variances, strict=True):
            amounts = (left * directions).sum(dim=1) * variance / (1 + variance * directions.square().sum(dim=1))
            left = left - amounts[:, None] * directions
        return left
