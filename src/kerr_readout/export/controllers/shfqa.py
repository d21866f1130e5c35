"""Zurich Instruments. A result is Re Σ weight · sample. Each pair of states has a threshold, and the pairs vote."""

from itertools import combinations

import numpy as np

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.errors import warn
from kerr_readout.export.controllers.contract import (
    JUST_UNDER_ONE,
    NANOSECOND,
    Controller,
    Entry,
    HeldFilter,
    PointCuts,
    real_imag,
    require,
    require_scope_traces,
    sampled,
    scale_of,
)
from kerr_readout.export.linear import Kernel

_SAMPLE = NANOSECOND / 2
_MULTIPLE = 16
_MOST_SAMPLES = 4096
# Of a channel: on any SHFQA, and on an SHFQA4 or with the option 16W.
_USUAL_INTEGRATORS = 8
_MOST_INTEGRATORS = 16
# Twice the amplitude at the widest input range, 10 dBm.
_MOST_VOLTS = 2.0


def weights(kernel: Kernel, taken: Acquisition) -> HeldFilter:
    require_scope_traces(taken)
    grid = sampled(kernel, _SAMPLE, _MULTIPLE, _MOST_SAMPLES)
    exact = kernel.weights_on(grid)
    gain = JUST_UNDER_ONE / abs(exact).max()
    thresholds = kernel.thresholds(gain * exact, grid, gain) / scale_of(taken)
    entry = {"length": grid.size, "weights": [real_imag(row) for row in gain * exact]} | _pairwise_decision(thresholds)
    return HeldFilter(entry, thresholds, gain / scale_of(taken))


def cuts(point: PointCuts) -> Entry:
    """It compares real parts alone, so the rotation goes into the weights."""
    return {"factors": real_imag(point.factors)} | _pairwise_decision(point.thresholds)


def _pairwise_decision(thresholds: np.ndarray) -> Entry:
    """A threshold for each pair of states, and the state that most pairs vote for in each pattern of outcomes."""
    against_first = [0, *thresholds]
    pairs = list(combinations(range(len(against_first)), 2))
    votes = ([pair[outcome >> bit & 1] for bit, pair in enumerate(pairs)] for outcome in range(2 ** len(pairs)))
    return {
        "thresholds": [float(against_first[high] - against_first[low]) for low, high in pairs],
        "assignment": [int(np.bincount(cast).argmax()) for cast in votes],
    }


def check_together(entries: list[Entry], is_feedline: bool) -> None:
    """A chip's qubits may be spread over channels, and a feedline's share one."""
    needed = sum(len(entry["states"]) - 1 for entry in entries)
    limit = f"a channel has {_MOST_INTEGRATORS} on an SHFQA4 or with the option 16W, and otherwise {_USUAL_INTEGRATORS}"
    require(needed <= _MOST_INTEGRATORS or not is_feedline, f"its qubits need {needed} integrators, and {limit}")
    if needed > _USUAL_INTEGRATORS:
        warn(f"These qubits need {needed} integrators, and {limit}.")


CONTROLLER = Controller(
    weights,
    cuts,
    most_states=4,
    needs=("scale", "demodulated"),
    example="are the scope's own traces in volts, give acquisition.scale=1 acquisition.demodulated=false",
    full_scale=_MOST_VOLTS,
    check_together=check_together,
)
