"""What each controller's module provides, and what they share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.errors import InputError
from kerr_readout.export.linear import Kernel, SampleGrid

NANOSECOND = 1e-9
# Keeps the largest weight inside its range, whatever the rounding.
JUST_UNDER_ONE = 1 - 1e-9
Entry = dict[str, Any]


class BeyondLimitError(InputError):
    """An instrument cannot hold this model. The message names the limit."""


class HeldFilter(NamedTuple):
    """One qubit's filter as a controller holds it, whose results are `thresholds` + `gain` · the filter's margins.

    Attributes:
        entry: What its loader reads.
        thresholds: Of each later state against the first.
    """

    entry: Entry
    thresholds: np.ndarray
    gain: float


class PointCuts(NamedTuple):
    """State s + 1 beats state 0 by Re(factors[s] · (I + iQ)) − thresholds[s], in the controller's own unit.

    The largest factor has modulus 1, so with two states it is a rotation.
    """

    factors: np.ndarray
    thresholds: np.ndarray

    @property
    def radians(self) -> float:
        """With two states, the angle by which a point is turned anticlockwise before its real part is compared."""
        return float(np.angle(self.factors[0]))


@dataclass(frozen=True)
class Controller:
    """
    Attributes:
        weights: Puts a filter of traces into its terms.
        cuts: The entry for a filter of points.
        most_states: That it can tell apart; None for any number.
        needs: The facts that the weights depend on.
        example: Ends the sentence "If they…" with the usual way to take shots, and its keys.
        needs_once_demodulated: More such facts, for traces whose tone it has taken out.
        threshold_limit: A threshold on points must be smaller than this, in its own unit.
        full_scale: The most that a sample can be, in its own unit; None if that unit is a count.
        check_together: Takes all the qubits' entries, and whether they share one input.
    """

    weights: Callable[[Kernel, Acquisition], HeldFilter]
    cuts: Callable[[PointCuts], Entry]
    most_states: int | None
    needs: tuple[str, ...]
    example: str
    needs_once_demodulated: tuple[str, ...] = ()
    threshold_limit: float = math.inf
    full_scale: float | None = None
    check_together: Callable[[list[Entry], bool], None] = lambda entries, is_feedline: None

    @property
    def is_in_counts(self) -> bool:
        return self.full_scale is None

    def needs_of(self, taken: Acquisition) -> tuple[str, ...]:
        return self.needs + (self.needs_once_demodulated if taken.demodulated else ())

    def require_states(self, states: int) -> None:
        most = self.most_states or states
        require(states <= most, f"it has more than {'two' if most == 2 else most} states, which is the limit")


def require(holds: bool, reason: str) -> None:
    if not holds:
        raise BeyondLimitError(reason)


def sampled(kernel: Kernel, step: float, multiple: int, most: int) -> SampleGrid:
    """A grid of at most `most` samples that covers the filter."""
    require(kernel.method.time_unit == "s", "its sample spacing has no unit, such as data.dt=2ns")
    grid = kernel.grid(step, multiple)
    length, limit = (size * step / NANOSECOND for size in (grid.size, most))
    require(grid.size <= most, f"it integrates for {length:,.0f} ns, and the limit is {limit:,.0f} ns")
    require(abs(kernel.tone) * step < 0.5, f"its tone is past the Nyquist limit, {0.5e-6 / step:g} MHz")
    return grid


def require_scope_traces(taken: Acquisition) -> None:
    require(not taken.demodulated, "its shots were demodulated after the scope, whose own traces the weights are for")


def scale_of(taken: Acquisition) -> float:
    assert taken.scale is not None  # `facts_of` has refused shots without one
    return taken.scale


def real_imag(values: np.ndarray) -> dict[str, list]:
    return {"real": values.real.tolist(), "imag": values.imag.tolist()}
