"""Recalibrating a stored model on a few new shots."""

import math
from dataclasses import replace

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.readout.calibration import spread
from kerr_readout.readout.fit import Driver, head_features, plain_loop, run_fit, with_own_head
from kerr_readout.readout.frontend import Frontend
from kerr_readout.readout.model import Readout
from kerr_readout.readout.newton import NewtonFit, full_matrix
from kerr_readout.readout.objective import CrossEntropy, Prior
from kerr_readout.records.records import Records, bin_samples
from kerr_readout.records.units import format_time

# How firmly the head is held to the stored one, in shots: firmest first.
_ANCHORS = (1.0, 0.1, 0.01, 0.001)
# Data this many times weaker or stronger than the model's own is in other units.
_SCALE_TOLERANCE = 5.0


def require_compatible(readout: Readout, samples: int, channels: int, dt: float | None, time_unit: str) -> None:
    readout.require_shape(samples, channels)
    # A model fitted with no spacing counts time in samples, and fits any.
    if dt is not None and (readout.dt, readout.time_unit) != (1, "") and not math.isclose(dt, readout.dt, rel_tol=0.01):
        raise InputError(
            f"The data does not fit the model: its samples are {format_time(dt, time_unit)} apart, and the model's "
            f"{format_time(readout.dt, readout.time_unit)}."
        )


def require_same_scale(readout: Readout, traces: np.ndarray) -> None:
    ratio = spread(readout.frontend, traces) / readout.reference["spread"][0]
    if not 1 / _SCALE_TOLERANCE < ratio < _SCALE_TOLERANCE:
        raise InputError(
            f"The data does not fit the model: its signal is {ratio:.2g} times the size of the training shots'. "
            "Use the same units and offset, or refit the model."
        )


def refit_readout(
    readout: Readout, shots: Records, *, solver: str = "torchdiffeq", driver: Driver | None = None
) -> Readout:
    """A copy of `readout` with its head adapted to new shots. The reservoir and the readout time stay.

    The head starts from the stored one and is held near it, so that a few shots cannot undo what many taught.
    It is let go only as far as needed to read the new shots about as well as it read the old. A calibrated front
    end is first realigned, which takes out any drift of gain, offset and IQ phase.
    """
    shots = shots.with_states(readout.states)
    shots.require_trainable()
    require_compatible(
        readout,
        shots.samples,
        shots.channels,
        None if (shots.dt, shots.time_unit) == (1, "") else shots.dt,
        shots.time_unit,
    )
    new = with_own_head(readout)
    if not readout.frontend.is_identity:
        new.frontend = _realigned(readout, shots)
    require_same_scale(new, shots.traces)
    features, start = head_features(new, shots.traces, solver), readout.head.vector()
    centre = full_matrix(start, len(readout.states), readout.reservoir.nodes)

    def anchored(anchor: float) -> NewtonFit:
        metric = np.eye(len(features)) * anchor * readout.reference["power"][0] / len(shots)
        return NewtonFit(CrossEntropy(features, shots.labels, Prior(centre, metric)), start)

    expected = len(shots) * readout.reference["error"][0]
    for anchor in _ANCHORS:
        run_fit(new, anchored(anchor), plain_loop if anchor != _ANCHORS[0] else driver)
        if (new.predict_proba(shots.traces).argmax(axis=1) != shots.labels).sum() <= expected + 3 * expected**0.5 + 1:
            break
    new.notes["refit_shots"] = len(shots)
    return new


def _realigned(readout: Readout, shots: Records) -> Frontend:
    """Add the rotation or reflection, gain and shift that best lay the new mean traces onto the stored ones."""
    frontend, stored = readout.frontend, readout.reference["state_means"]
    means = shots.state_means()
    if frontend.cycles:
        # Demodulation turns a changed offset into a tone, so it has to go first.
        frontend = replace(frontend, offset=means.mean(axis=(0, 1)))
    width = max(1, stored.shape[1] // 10)
    old, new = (bin_samples(x, width).reshape(-1, stored.shape[2]).astype(float) for x in (stored, frontend(means)))
    left, sizes, right = np.linalg.svd((new - new.mean(axis=0)).T @ (old - old.mean(axis=0)))
    if not sizes.sum() > 0:
        raise InputError("The new shots hold no signal: every state has the same flat trace.")
    # The gain that takes old to new, inverted: noise in the few new shots does not bias it.
    turn = left @ right * (old.var(axis=0).sum() * len(old) / sizes.sum())
    axes = frontend.axes @ turn
    shift = np.linalg.solve(axes.T, new.mean(axis=0) @ turn - old.mean(axis=0))
    return replace(frontend, centre=frontend.centre + shift, axes=axes)
