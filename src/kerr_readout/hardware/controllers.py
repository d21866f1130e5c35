"""A linear filter as a controller's integration weights and thresholds, in that controller's conventions."""

import json
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from kerr_readout.baselines.filters import Filter
from kerr_readout.classifier.model import AnyModel, by_name, calibration_of, class_name, crosstalk_of, qubits_of
from kerr_readout.errors import InputError
from kerr_readout.hardware.kernel import Grid, Kernel
from kerr_readout.hardware.linear import as_linear, require_resolved
from kerr_readout.hardware.templates import TEMPLATES, filled
from kerr_readout.hardware.thresholds import threshold_files

WEIGHTS_VERSION = 1
UNTRIED = "This has not run on an instrument: compare its labels with Python's on a few shots before you rely on it."
_NS = 1e-9


def _require(holds: bool, target: str, reason: str, others: str = "target=c") -> None:
    if not holds:
        raise InputError(f"target={target} cannot express this model: {reason}. {others} can.")


def _sampled(kernel: Kernel, target: str, step: float, multiple: int, most: int, others: str) -> Grid:
    grid = kernel.grid(step, multiple)
    length = f"it integrates for {grid.size * step / _NS:,.0f} ns, and the limit is {most * step / _NS:,.0f} ns"
    _require(grid.size <= most, target, length, others)
    _require(abs(kernel.tone) * step < 0.5, target, f"its tone is past the Nyquist limit, {0.5e-6 / step:g} MHz")
    return grid


def qua(kernel: Kernel, count: float) -> dict[str, Any]:
    """A demodulation gives 2⁻¹² Σ (cosine · cos ωt + sine · sin ωt) S over 1 ns samples, with S = counts / 4096."""
    fine = _sampled(kernel, "qua", _NS, 4, 2**24, "target=c")
    steps = kernel.envelope_on(Grid(4 * _NS, fine.size // 4)) / 4
    # A weight of at most 1, and a sum that a full-scale input cannot push out of QUA's fixed range of ±8.
    gain = 1 / max(abs(steps).max(), 4 * abs(steps).sum(axis=1).max() / 30_000)
    steps = np.round(gain * steps * 2**15) / 2**15
    thresholds = kernel.thresholds(np.repeat(steps, 4, axis=1) / kernel.carrier(fine), fine, gain)

    def weights(cosine: np.ndarray, sine: np.ndarray) -> dict[str, list]:
        return {"cosine": [(value, 4) for value in cosine.tolist()], "sine": [(value, 4) for value in sine.tolist()]}

    return {
        "intermediate_frequency": kernel.tone,
        "length_ns": fine.size,
        "weights": [
            {"out1": weights(row.real, row.imag)} | ({"out2": weights(-row.imag, row.real)} if kernel.has_pair else {})
            for row in steps
        ],
        "thresholds": (thresholds / count / 4096 / 4096).tolist(),
    }


def shfqa(kernel: Kernel, count: float) -> dict[str, Any]:
    """A result is Re Σ weight · sample. Each pair of states has a threshold, and the comparisons vote."""
    states = len(kernel.leads) + 1
    _require(states <= 4, "shfqa", f"it has {states} states, and the limit is 4", "target=qua or target=c")
    grid = _sampled(kernel, "shfqa", _NS / 2, 16, 4096, "target=qua or target=c")
    weights = kernel.weights_on(grid) if kernel.has_pair else kernel.weights_on(grid).real + 0j
    gain = (1 - 1e-9) / abs(weights).max()
    against_first, pairs = [0, *kernel.thresholds(gain * weights, grid, gain)], list(combinations(range(states), 2))
    votes = ([pair[outcome >> bit & 1] for bit, pair in enumerate(pairs)] for outcome in range(2 ** len(pairs)))
    return {
        "length": grid.size,
        "weights": [{"real": row.real.tolist(), "imag": row.imag.tolist()} for row in gain * weights],
        "thresholds": [float(against_first[high] - against_first[low]) for low, high in pairs],
        "assignment": [int(np.bincount(cast).argmax()) for cast in votes],
    }


def qblox(kernel: Kernel, count: float) -> dict[str, Any]:
    """Each path is summed with its own weights. Turned by 315°, the two sums add up, over √2."""
    _require(len(kernel.leads) == 1, "qblox", "it has more than two states", "target=qua or target=c")
    grid = _sampled(kernel, "qblox", _NS, 4, 16_384, "target=qua or target=c")
    weights = kernel.weights_on(grid) if kernel.has_pair else kernel.weights_on(grid).real + 0j
    threshold = float(kernel.thresholds(weights, grid, 1.0)[0]) / 2**0.5
    gain = (1 - 1e-9) / max(abs(weights.view(float)).max(), abs(threshold) / 16_777_212)
    return {
        "length_ns": grid.size,
        "weights_a": (gain * weights[0].real).tolist(),
        "weights_b": (-gain * weights[0].imag).tolist(),
        "rotation": 315.0,
        "threshold": gain * threshold,
        "threshold_per_sample": gain * threshold / grid.size,
    }


def qick(kernel: Kernel, count: float) -> dict[str, Any]:
    """Each decimated sample is multiplied by its complex weight, and the top 16 of 32 bits are summed."""
    _require(len(kernel.leads) == 1, "qick", "it has more than two states", "target=qua or target=c")
    grid = kernel.grid(kernel.dt)
    weights = kernel.weights_on(grid) if kernel.has_pair else kernel.weights_on(grid).real + 0j
    gain = 32_766 / abs(weights).max()
    weights = np.round(gain * weights)
    # Dropping the low bits takes half a count off each sample, on average.
    total = kernel.thresholds(weights, grid, gain)[0] / count / 65_536 - grid.size / 2
    return {"weights": weights[0].view(float).reshape(-1, 2).astype(int).tolist(), "threshold": total / grid.size}


CONTROLLERS: dict[str, Callable[[Kernel, float], dict[str, Any]]] = {
    "qua": qua,
    "shfqa": shfqa,
    "qblox": qblox,
    "qick": qick,
}
# These hold thresholds in counts. The others hold them in the unit of their own traces.
IN_COUNTS = ("qua", "qick")


def controller_files(model: AnyModel, target: str, volts_per_count: float) -> tuple[dict[str, str | bytes], str]:
    """Each file's content by name, and what to tell the user."""
    qubits = {name: linear for name, qubit in by_name(model).items() if isinstance(linear := as_linear(qubit), Filter)}
    if len(qubits) < len(qubits_of(model)):
        raise InputError(
            f"target={target} takes a linear filter, and a {class_name(model)} is not linear. A run keeps its "
            "filters in baselines/, such as lda.safetensors. target=c takes a network."
        )
    hint = "its qubits correct each other's crosstalk, which a filter named in data.uncorrected leaves out"
    crosstalk = crosstalk_of(model)
    _require(crosstalk is None or not crosstalk.any(), target, hint)
    shots = calibration_of(model)
    _require(shots.channels <= 2, target, f"it has {shots.channels} channels")
    if shots.samples == 1:
        return threshold_files(qubits)
    _require(shots.time_unit == "s" or target == "qick", target, "its sample spacing has no unit, such as data.dt=2ns")
    entries = []
    for name, qubit in qubits.items():
        if target in IN_COUNTS:
            require_resolved(qubit, volts_per_count)
        if not (kernel := Kernel.of(qubit)).envelope.any():
            raise InputError("This filter's weights are all zero: its training shots held no signal.")
        entries.append({"name": name, "states": qubit.states, **CONTROLLERS[target](kernel, volts_per_count)})
    return {
        "weights.json": json.dumps({"version": WEIGHTS_VERSION, "target": target, "qubits": entries}) + "\n",
        "load_weights.py": (TEMPLATES / f"{target}.py.txt").read_bytes(),
        "README.md": filled("controller.md", target=target, untried=UNTRIED, volts_per_count=volts_per_count),
    }, UNTRIED
