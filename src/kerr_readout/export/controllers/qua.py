"""Quantum Machines. A result is 2⁻¹² Σ (cosine · cos ωt + sine · sin ωt) S over 1 ns samples, with S = counts / 4096.

ω is the element's intermediate frequency, which only the user's config knows. So the loader checks it, and turns
weights from raw traces to the oscillator's phase.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.errors import warn
from kerr_readout.export.controllers.contract import (
    NANOSECOND,
    Controller,
    Entry,
    HeldFilter,
    PointCuts,
    real_imag,
    require,
    sampled,
    scale_of,
)
from kerr_readout.export.linear import Kernel, SampleGrid

_CYCLE_NS = 4
_CYCLE = _CYCLE_NS * NANOSECOND
_LONGEST_NS = 2**24
_WEIGHT_STEP = 2.0**-15
_RESULT_A_COUNT = 2.0**-24
# A variable of type fixed stays within this. Weights that sum to no more than the second keep a result inside it.
_FIXED_RANGE = 8
_MOST_WEIGHT_SUM = 30_000
# Losing more of the weights' power to steps of one cycle changes some tenths of a per cent of the labels.
_MOST_LOST = 0.003
# A tone that turns by less than about this many radians within a cycle cannot tell a cosine from a sine there.
_LEAST_TURN = 0.1
# What each input is multiplied by, as part of a complex trace.
_INPUT_FACTORS: dict[str, dict[str, complex]] = {
    "iq": {"out1": 1, "out2": 1j},
    "mirrored": {"out1": 1, "out2": -1j},
    "single": {"out1": 1},
}


class _Steps(NamedTuple):
    """The weights for each cycle that come nearest to a filter's own, for an oscillator at its `tone`."""

    kernel: Kernel
    values: np.ndarray
    lost_share: float  # of the filter's power


def weights(kernel: Kernel, taken: Acquisition) -> HeldFilter:
    fine = sampled(kernel, NANOSECOND, _CYCLE_NS, _LONGEST_NS)
    is_sliced = bool(taken.demodulated)
    cycles_a_sample = kernel.dt / _CYCLE
    is_on_cycles = bool(np.isclose(cycles_a_sample, max(1, round(cycles_a_sample))))
    require(is_on_cycles or not is_sliced, f"its slices are no multiple of {_CYCLE_NS} ns")
    assert taken.tone is not None
    tones = [0.0] if is_sliced else _possible_tones(kernel, taken.tone)
    choices = [_in_cycles(replace(kernel, tone=tone), fine) for tone in tones]
    kernel, steps, lost_share = min(choices, key=lambda choice: choice.lost_share)
    if lost_share > _MOST_LOST:
        warn(
            f"QUA's weights change only every {_CYCLE_NS} ns, which loses {lost_share:.1%} of this filter, so some "
            "labels will differ from Python's. Sliced shots avoid that. Check acquisition.tone too."
        )
    gain = 1 / max(abs(steps).max(), _CYCLE_NS * abs(steps).sum(axis=1).max() / _MOST_WEIGHT_SUM)
    steps = np.round(gain * steps / _WEIGHT_STEP) * _WEIGHT_STEP
    to_result = _RESULT_A_COUNT / scale_of(taken)
    thresholds = to_result * kernel.thresholds(_applied(steps, kernel.carrier(fine)), fine, gain)
    wiring = "iq" if kernel.has_pair else "single"
    if is_sliced and taken.wiring:
        wiring = taken.wiring
    entry = {
        "sliced": is_sliced,
        "intermediate_frequency": taken.tone if is_sliced else kernel.tone,
        "length_ns": fine.size,
        "weights": [_by_input(row, wiring) for row in steps],
        "thresholds": thresholds.tolist(),
    }
    return HeldFilter(entry, thresholds, gain * to_result)


def _possible_tones(kernel: Kernel, stated: float) -> list[float]:
    """Two inputs may carry I + iQ or I − iQ, so the shots choose the sign."""
    return [abs(stated), -abs(stated)] if kernel.has_pair else [abs(stated)]


def _in_cycles(kernel: Kernel, fine: SampleGrid) -> _Steps:
    exact = kernel.weights_on(fine)
    carrier = kernel.carrier(fine)

    def missed_by(steps: np.ndarray) -> np.ndarray:
        missed = exact - _applied(steps, carrier)
        return missed if kernel.has_pair else missed.real

    steps = kernel.envelope_on(kernel.grid(_CYCLE)) / _CYCLE_NS
    if kernel.tone and not kernel.has_pair:
        # One input's weights have no unique envelope, so this one need not be the nearest.
        steps = steps + _least_squares_steps(missed_by(steps), carrier)
    lost_share = (np.linalg.norm(missed_by(steps)) / np.linalg.norm(exact)) ** 2
    return _Steps(kernel, steps, float(lost_share))


def _least_squares_steps(real_weights: np.ndarray, carrier: np.ndarray) -> np.ndarray:
    """The cosine + i · sine of each cycle that come nearest to these weights of 1 ns samples."""
    by_cycle = carrier.reshape(-1, _CYCLE_NS)
    to_cosine_and_sine = np.linalg.pinv(np.stack([by_cycle.real, by_cycle.imag], axis=2), rcond=_LEAST_TURN)
    wanted = real_weights.reshape(len(real_weights), -1, _CYCLE_NS)
    return np.einsum("cpn,scn->scp", to_cosine_and_sine, wanted) @ np.array([1, 1j])


def _applied(steps: np.ndarray, carrier: np.ndarray) -> np.ndarray:
    """What each 1 ns sample is multiplied by."""
    return np.repeat(steps, _CYCLE_NS, axis=1) / carrier


def _by_input(steps: np.ndarray, wiring: str) -> Entry:
    return {
        port: {
            "cosine": [(value, _CYCLE_NS) for value in (factor * steps).real.tolist()],
            "sine": [(value, _CYCLE_NS) for value in (factor * steps).imag.tolist()],
        }
        for port, factor in _INPUT_FACTORS[wiring].items()
    }


def cuts(point: PointCuts) -> Entry:
    entry: Entry = {"factors": real_imag(point.factors), "thresholds": point.thresholds.tolist()}
    if len(point.factors) == 1:
        entry |= {"rotation_angle": point.radians, "threshold": float(point.thresholds[0])}
    return entry


CONTROLLER = Controller(
    weights,
    cuts,
    most_states=None,
    needs=("scale", "demodulated", "tone"),
    example="are slices in counts with out1 as I and out2 as Q, give acquisition.scale=1 acquisition.demodulated=true "
    "acquisition.wiring=iq, and the element's frequency as in acquisition.tone=50MHz",
    needs_once_demodulated=("wiring",),
    threshold_limit=_FIXED_RANGE,
)
