"""Matrices that change from step to step, each kept once however often it recurs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from kerr_readout.errors import require_memory

Item = TypeVar("Item")
Converted = TypeVar("Converted")

# Entries this small are below single-precision rounding; dropping them leaves a banded propagator.
_NEGLIGIBLE = 1e-8
# An entry of a propagator, in its sparse form and in a back end's own.
_BYTES_AN_ENTRY = 64


@dataclass(frozen=True, eq=False)
class Schedule(Generic[Item]):
    """Step k uses `items[order[k]]`, and every step past the end of `order` uses what the last one does."""

    items: Sequence[Item]
    order: np.ndarray

    def __getitem__(self, step: int) -> Item:
        return self.items[self._position(step)]

    def _position(self, step: int) -> int:
        return int(self.order[min(step, len(self.order) - 1)])

    def positions(self, steps: int) -> np.ndarray:
        """`order`, cut or continued to so many steps."""
        return self.order[np.minimum(np.arange(steps), len(self.order) - 1)]

    def map(self, convert: Callable[[Item], Converted]) -> "Schedule[Converted]":
        return Schedule([convert(item) for item in self.items], self.order)

    def on_demand(self, convert: Callable[[Item], Converted]) -> Callable[[int], Converted]:
        """A step's item, converted. Only the latest are kept, for results too large to hold for every step."""
        converted = lru_cache(maxsize=2)(lambda position: convert(self.items[position]))
        return lambda step: converted(self._position(step))


class Propagators(NamedTuple):
    """Everything linear and deterministic. Measurements fall in the middle of a step."""

    half: Schedule[csr_array]  # through either half of step k
    full: Schedule[csr_array]  # from the middle of step k to the middle of the next


def propagators(steps: Schedule[Item], generator: Callable[[Item], np.ndarray], step: float) -> Propagators:
    """The exponentials of `generator(item)`, which is −iH − ½ΣL†L averaged over a step of length `step`."""

    @lru_cache(maxsize=4)
    def half(position: int) -> np.ndarray:
        return scipy.linalg.expm(generator(steps.items[position]) * step / 2)

    following = np.append(steps.order[1:], steps.order[-1])
    pairs, order = np.unique(np.column_stack([steps.order, following]), axis=0, return_inverse=True)
    _require_room(len(steps.items) + len(pairs), _pruned(half(0)).nnz)
    halves: dict[int, csr_array] = {}
    fulls = []
    for now, then in pairs.tolist():
        if now not in halves:
            halves[now] = _pruned(half(now))
        fulls.append(_pruned(half(then) @ half(now)))
    in_order = [halves[position] for position in range(len(steps.items))]
    return Propagators(Schedule(in_order, steps.order), Schedule(fulls, order.ravel()))


def distinct(values: np.ndarray) -> Schedule[complex]:
    """One value a step, numbered as they first occur, so that neighbours in time are neighbours in `items`."""
    positions: dict[complex, int] = {}
    order = [positions.setdefault(value, len(positions)) for value in values.tolist()]
    return Schedule(list(positions), np.array(order))


def _pruned(matrix: np.ndarray) -> csr_array:
    return csr_array(np.where(abs(matrix) < _NEGLIGIBLE, 0, matrix))


def _require_room(count: int, entries: int) -> None:
    way_out = "Use a shorter record, a smaller system, or a drive that takes fewer different values."
    require_memory(f"A system that needs {count:,} different propagators", _BYTES_AN_ENTRY * count * entries, way_out)
