"""Qblox. Each path is summed with its own weights. Turned by 315°, the two sums add up, over √2.

With its demodulator off, a sequencer sums what the scope shows, and the weights hold the tone. The schedulers and a QRC
keep it on. Weights for that need its gain and phase, which the acquisition script measures.
"""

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
    require,
    require_scope_traces,
    sampled,
    scale_of,
)
from kerr_readout.export.linear import Kernel

_MULTIPLE = 4
# The size of a sequencer's memory for weights.
_MOST_SAMPLES = 16_384
_MOST_THRESHOLD = 2**24 - 4
_ADDING_ROTATION = 315.0
_QRM_SEQUENCERS = 6
_QRC_SEQUENCERS = 8


def weights(kernel: Kernel, taken: Acquisition) -> HeldFilter:
    require_scope_traces(taken)
    grid = sampled(kernel, NANOSECOND, _MULTIPLE, _MOST_SAMPLES)
    if 2 * grid.size > _MOST_SAMPLES:
        warn(f"The two paths have {2 * grid.size:,} weights together, and may have to share {_MOST_SAMPLES:,} places.")
    direct = kernel.weights_on(grid)[0]
    to_result = 1 / (2**0.5 * scale_of(taken))
    threshold = to_result * float(kernel.thresholds(direct[None], grid, 1.0)[0])
    demodulator = _demodulator(taken, grid.times)
    demodulated = None if demodulator is None else direct / demodulator
    # One gain for both, so that they give the same results.
    largest = max(abs(each.view(float)).max() for each in (direct, demodulated) if each is not None)
    gain = JUST_UNDER_ONE / max(largest, abs(threshold) / _MOST_THRESHOLD)
    threshold *= gain
    tone = kernel.turning_frequency if taken.tone is None else taken.tone
    entry = {"length_ns": grid.size, "intermediate_frequency": tone} | _setting(gain * direct, threshold)
    # A scheduler takes the threshold for one sample, and can leave the demodulator off only where there is no tone.
    if not tone:
        entry["threshold_per_sample"] = threshold / grid.size
    if demodulated is not None:
        entry["demodulated"] = _setting(gain * demodulated, threshold) | {"threshold_per_sample": threshold / grid.size}
    return HeldFilter(entry, np.array([threshold]), gain * to_result)


def _demodulator(taken: Acquisition, times: np.ndarray) -> np.ndarray | None:
    """What it multiplies the scope's trace by, if that is known."""
    if taken.tone is None or taken.phase is None or taken.gain is None:
        return None
    return taken.gain * np.exp(-1j * (2 * np.pi * taken.tone * times + np.radians(taken.phase)))


def _setting(turning: np.ndarray, threshold: float) -> Entry:
    return {
        "weights_a": turning.real.tolist(),
        "weights_b": (-turning.imag).tolist(),
        "rotation": _ADDING_ROTATION,
        "threshold": threshold,
    }


def cuts(point: PointCuts) -> Entry:
    return {"rotation": float(np.degrees(point.radians) % 360), "threshold": float(point.thresholds[0])}


def check_together(entries: list[Entry], is_feedline: bool) -> None:
    """A chip's qubits may be spread over modules, and a feedline's share one input."""
    if not is_feedline:
        return
    needed = len(entries)
    limit = f"a QRM has {_QRM_SEQUENCERS}, and a QRC has {_QRC_SEQUENCERS} that acquire"
    require(needed <= _QRC_SEQUENCERS, f"its qubits need {needed} sequencers on one input, but {limit}")
    if needed > _QRM_SEQUENCERS:
        warn(f"These qubits need {needed} sequencers on one input, and so a QRC: {limit}.")


CONTROLLER = Controller(
    weights,
    cuts,
    most_states=2,
    needs=("scale", "demodulated"),
    example="are the scope's own traces in fractions of full scale, give acquisition.scale=1 "
    "acquisition.demodulated=false",
    threshold_limit=_MOST_THRESHOLD,
    full_scale=1.0,
    check_together=check_together,
)
