"""QICK. A weighted buffer multiplies each decimated sample by its complex weight, and keeps the top 16 of 32 bits.

Both the traces and the sums come after that, so traces that were taken with the default weight are halved.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.errors import warn
from kerr_readout.export.controllers.contract import Controller, Entry, HeldFilter, PointCuts, require, scale_of
from kerr_readout.export.linear import Kernel, noisy_shots
from kerr_readout.methods.frontend import as_complex
from kerr_readout.methods.qubits import Qubits

# The default weight too.
_LARGEST_WEIGHT = 32_766
_DROPPED = 2**16
# More could overflow the 32-bit sum.
_MOST_SAMPLES = 2**16
_TRIAL_SHOTS = 512
# The shots within this share of the margins' spread give their density at the threshold.
_NEAR = 0.3
# The export warns if it expects a larger share of the labels to differ from Python's.
_MOST_CHANGED = 0.001


class _Rounding(NamedTuple):
    """What the firmware's dropped bits do."""

    threshold: float
    changed_share: float


def weights(kernel: Kernel, taken: Acquisition) -> HeldFilter:
    require(kernel.samples <= _MOST_SAMPLES, f"it has {kernel.samples:,} weights, and the limit is {_MOST_SAMPLES:,}")
    exact = replace(kernel, tone=0.0).weights_on(kernel.grid(kernel.dt))[0]
    to_whole = _LARGEST_WEIGHT / abs(exact.view(float)).max()
    whole = np.round(to_whole * exact)
    passed = _LARGEST_WEIGHT if taken.halved else _DROPPED
    gain = to_whole / (passed * scale_of(taken) * len(whole))
    threshold, changed_share = _rounding(kernel, whole, gain, passed, scale_of(taken))
    if changed_share > _MOST_CHANGED:
        warn(
            f"The firmware's dropped bits may make about {changed_share:.2%} of the labels differ from Python's. "
            "More gain ahead of the converter lowers that in proportion."
        )
    pairs = whole.view(float).reshape(-1, 2).astype(int)
    entry = {"weights": pairs.tolist(), "threshold": threshold, "changed_share": changed_share}
    return HeldFilter(entry, np.array([threshold]), gain)


def _weighted(samples: np.ndarray, weight: np.ndarray | int) -> np.ndarray:
    product = samples * weight
    return product.real // _DROPPED + 1j * (product.imag // _DROPPED)


def _rounding(kernel: Kernel, whole: np.ndarray, gain: float, passed: int, count: float) -> _Rounding:
    """From made-up shots through the firmware's arithmetic. The bias of its dropped bits depends on the signal."""
    counts = as_complex(noisy_shots(Qubits([kernel.method]), _TRIAL_SHOTS)) / count
    inputs = np.round(counts * _DROPPED / passed)
    margins = kernel.margins_of(count * _weighted(inputs, passed))[:, 0]
    results = _weighted(inputs[:, : len(whole)], whole).real.mean(axis=1)
    # The part of the rounding that grows with the margin only stretches the results, and changes no label.
    slope, threshold = np.polyfit(margins, results, deg=1)
    scatter = np.std(results - slope * margins)
    return _Rounding(float(threshold), _crossing_share(margins, scatter / gain))


def _crossing_share(margins: np.ndarray, noise: float) -> float:
    """Of the shots, those that so much more noise would take across the threshold."""
    near = _NEAR * margins.std()
    density = np.mean(abs(margins) < near) / (2 * near)
    return float(density * noise * (2 / np.pi) ** 0.5)


def cuts(point: PointCuts) -> Entry:
    """It projects a point on the direction `angle`, which is the opposite of turning it."""
    return {"angle": -point.radians, "threshold": float(point.thresholds[0])}


CONTROLLER = Controller(
    weights,
    cuts,
    most_states=2,
    needs=("scale", "halved"),
    example="are counts from acquire_decimated(remove_offset=False), give acquisition.scale=1, with "
    "acquisition.halved=true for a weighted buffer and false for a plain one",
)
