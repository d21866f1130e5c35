"""Whether shots fit a model: the one place that decides it, for `predict`, `score` and the commands."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.classifier.calibration import Calibration, Reference, fitted_names
from kerr_readout.classifier.frontend import Frontend
from kerr_readout.errors import InputError, warn
from kerr_readout.records.acquisition import Acquisition
from kerr_readout.records.records import Records, bin_samples, finite_traces
from kerr_readout.records.seen import is_short
from kerr_readout.records.shots import about_qubit, joined_remarks
from kerr_readout.records.units import format_time

# Shots on which a batch is compared with the training shots.
CHECKED_SHOTS = 256
# Data this many times weaker or stronger than the model's own is in other units.
_SCALE_TOLERANCE = 5.0
# Fewer shots than this may just be bad ones, and get a warning where more get a refusal.
_ENOUGH_SHOTS = 8
# Spacings are often typed to three digits.
_SPACING_TOLERANCE = 0.01
# The noise may fall to this share, or rise by its inverse, before it counts as a drift.
_NOISE_TOLERANCE = 0.7
# The mean trace may stray from a mixture of the states' by this share of their distance, beyond chance.
_MEAN_TOLERANCE = 0.25
# What chance can give, in standard deviations.
_CHANCE_SIGMAS = 3
# If more than this share of the shots is lost, the chain has changed: glitches are rare.
_MOST_LOST = 0.5
# In a record of no more bins than this, neighbours differ by the signal too, and do not measure the noise.
_TOO_FEW_BINS = 8
# Mean traces are compared in about this many bins, which averages their noise down.
_SKETCH_BINS = 4
_FRANK_WOLFE_STEPS = 100
_FROM_MEANS = (
    "This model was made from mean traces. It cannot check these shots, and its probabilities say only which state is "
    "the likeliest. Train on single shots for true ones."
)
_ADVICE = "Use the same units, offset and phase, or refit the model (refit.py, refit_readout)."


def reference_of(shots: Records, frontend: Frontend) -> Reference:
    """The statistics of training shots that later ones are compared with."""
    some = frontend(shots.at_most(CHECKED_SHOTS).traces)
    return {
        "state_means": frontend(shots.state_means()),
        "spread": np.array([spread(some) + 1e-30]),
        "noise": np.array([roughness(some)]),
        "shots": np.array([float(len(shots))]),
    }


def checked_traces(
    qubits: Sequence[Calibration], traces: ArrayLike, dt: float | None = None, time_unit: str = ""
) -> np.ndarray:
    """The shots as (shots, samples, channels). Ones in other units are refused, and a smaller drift gets a warning."""
    shots = finite_traces(traces, points=qubits[0].samples == 1)
    require_layout(qubits[0], shots.shape[1:], dt, time_unit)
    if not len(shots):
        return shots
    some = shots[np.random.default_rng(0).permutation(len(shots))[:CHECKED_SHOTS]]
    screened = qubits[0].screen(some)
    # Mending would make a lost shot look ordinary.
    sound = np.where(screened.lost[:, None, None], some, screened.traces)
    names = fitted_names(qubits)
    doubts = []
    for index, qubit in enumerate(qubits):
        try:
            doubts.append(_doubts(qubit, sound, screened.lost))
        except InputError as error:
            raise InputError(about_qubit(str(error), index, names)) from None
    for doubt in joined_remarks(doubts, names):
        warn(doubt, stacklevel=3)
    return shots


def warn_of_other_set_up(qubits: Sequence[Calibration], given: Sequence[Acquisition]) -> None:
    """From what the files state, which shows a change that is too slight for the checks on the shots themselves."""
    by_channel = {own.channel: own for own in given}
    for fitted in (qubit.acquisition for qubit in qubits):
        taken = given[0] if len(given) == len(qubits) == 1 else by_channel.get(fitted.channel)
        if taken is not None and taken.contradicts(fitted):
            warn(
                f"The model was fitted to {fitted.describe()}. These shots are {taken.describe()}. "
                "Take them as before, or refit the model (refit.py, refit_readout).",
                stacklevel=3,
            )


def require_layout(calibration: Calibration, shape: tuple[int, ...], dt: float | None, time_unit: str) -> None:
    require_shape((calibration.samples, calibration.channels), shape)
    require_spacing((calibration.dt, calibration.time_unit), (dt, time_unit))


def require_shape(wanted: tuple[int, ...], given: tuple[int, ...]) -> None:
    if tuple(given) != wanted:
        raise InputError(
            f"The data does not fit the model, which was fitted on shots of {wanted[0]} samples and "
            f"{wanted[1]} channel(s). These have {given[0]} samples and {given[1]} channel(s)."
        )


def require_spacing(wanted: tuple[float, str], given: tuple[float | None, str]) -> None:
    """A spacing of 1 with no unit counts samples, and fits any."""
    if given[0] is None or (1, "") in (wanted, given):
        return
    if not math.isclose(given[0], wanted[0], rel_tol=_SPACING_TOLERANCE):
        raise InputError(
            f"The data does not fit the model: its samples are {format_time(given[0], given[1])} apart, and the "
            f"model's {format_time(*wanted)}."
        )


def require_scale(reference: Reference, conditioned: np.ndarray) -> None:
    if problem := _other_scale(reference, conditioned):
        raise InputError(f"The data does not fit the model: {problem}. Use the model's own units and offset.")


def seen_remarks(calibration: Calibration, recognised: int, total: int) -> list[str]:
    """The warning, if `recognised` of the `total` shots that a method is scored on also shaped it."""
    if recognised <= _recurring_by_chance(calibration, total):
        return []
    return [f"{recognised:,} of these {total:,} shots shaped the model, so its score is optimistic. Test it on others."]


def can_recognise_shots(calibration: Calibration) -> bool:
    """Whether a shot that the method knows is one that shaped it. Points in whole counts recur among fresh ones."""
    return not (_is_short(calibration) and _repeats(calibration))


def _is_short(calibration: Calibration) -> bool:
    return is_short(calibration.samples * calibration.channels)


def _repeats(calibration: Calibration) -> int:
    """The training shots that were the same as an earlier one."""
    distinct = len(calibration.seen.table)
    return max(0, calibration.provenance.train_shots - distinct) if distinct else 0


def _recurring_by_chance(calibration: Calibration, total: int) -> float:
    """Integrated points recur among fresh shots, about as often as they did among the training shots."""
    trained = calibration.provenance.train_shots
    if not (trained and _is_short(calibration)):
        return 0
    repeats = _repeats(calibration)
    # Even with no repeat among the training shots, up to three could be expected.
    most_repeats = repeats + _CHANCE_SIGMAS * (repeats**0.5 + 1)
    # Good and Turing's estimate: the share of training shots that are not alone, which is at most two a repeat.
    expected = total * 2 * most_repeats / trained
    return expected + _CHANCE_SIGMAS * expected**0.5


def spread(conditioned: np.ndarray) -> float:
    """The rms of a typical shot behind the front end."""
    return float(np.median(np.sqrt((conditioned.astype(float) ** 2).mean(axis=(1, 2)))))


def roughness(conditioned: np.ndarray) -> float:
    """The noise, from neighbouring bins, which no mixture of states changes."""
    return spread(np.diff(conditioned, axis=1)) + 1e-30 if conditioned.shape[1] > _TOO_FEW_BINS else 1.0


def _doubts(calibration: Calibration, traces: np.ndarray, lost: np.ndarray) -> list[str]:
    reference = calibration.reference
    if calibration.provenance.mean_traces:
        return [_FROM_MEANS]
    if "spread" not in reference:
        return []
    conditioned = calibration.frontend(traces, dtype=float)
    problem = _other_scale(reference, conditioned)
    if not problem and lost.mean() > _MOST_LOST:
        problem = "most of its shots are saturated, or far outside the training shots' range"
    if problem and len(conditioned) >= _ENOUGH_SHOTS:
        raise InputError(f"The data does not fit the model: {problem}. {_ADVICE}")
    if not problem and (~lost).sum() >= _ENOUGH_SHOTS:
        problem = _other_noise(reference, conditioned[~lost]) or _other_mean(reference, conditioned[~lost])
    return [f"The data may not fit the model: {problem}. {_ADVICE}"] if problem else []


def _other_scale(reference: Reference, conditioned: np.ndarray) -> str | None:
    ratio = spread(conditioned) / reference["spread"][0] if "spread" in reference else 1
    is_near = 1 / _SCALE_TOLERANCE < ratio < _SCALE_TOLERANCE
    return None if is_near else f"its signal is {ratio:.2g} times the size of the training shots'"


def _other_noise(reference: Reference, conditioned: np.ndarray) -> str | None:
    ratio = roughness(conditioned) / reference["noise"][0] if "noise" in reference else 1
    is_near = _NOISE_TOLERANCE < ratio < 1 / _NOISE_TOLERANCE
    return None if is_near else f"its noise is {ratio:.2g} times that of the training shots"


def _other_mean(reference: Reference, conditioned: np.ndarray) -> str | None:
    """Whatever states the shots are in, their mean must be a mixture of the states' own."""
    points = _sketch(conditioned)
    corners = _sketch(reference["state_means"])
    mean = points.mean(axis=0)
    nearest = corners.mean(axis=0)
    for step in range(_FRANK_WOLFE_STEPS):
        nearest += (corners[(corners @ (nearest - mean)).argmin()] - nearest) * 2 / (step + 2)
    apart = np.linalg.norm(corners[:, None] - corners, axis=2).max()
    shots_a_state = reference["shots"][0] / len(corners) if "shots" in reference else 1
    chance = _CHANCE_SIGMAS**2 * points.var(axis=0).sum() * (1 / len(points) + 1 / shots_a_state)
    is_near = ((mean - nearest) ** 2).sum() <= chance + (_MEAN_TOLERANCE * apart) ** 2
    return None if is_near else "its mean trace is no mixture of the training states'"


def _sketch(conditioned: np.ndarray) -> np.ndarray:
    width = max(1, conditioned.shape[1] // _SKETCH_BINS)
    return bin_samples(conditioned.astype(float), width).reshape(len(conditioned), -1)
