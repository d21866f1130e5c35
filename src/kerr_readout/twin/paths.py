"""The ways a qubit's level can run through a record.

Time counts bins, and a jump falls on an edge between two.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# A stored twin builds its paths anew from its rates, so a change in these numbers needs a new model format.
# A transition with this chance within a record is tried at every edge, and a rarer one at so many times.
_COMMON_CHANCE = 0.004
_RARE_TIMES = 10
# Two jumps in one record are tried only if they have this chance, each at so many times.
_LEAST_PAIR_CHANCE = 3e-4
_PAIR_TIMES = 9
# Half go to single jumps, and half to pairs.
_MOST_PATHS = 1500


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
