"""Whether shots fit a model: the one place that decides it, for `predict`, `score` and the commands."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.copies import is_short
from kerr_readout.data.records import Records, Shots, finite_traces
from kerr_readout.data.shots import about_qubit
from kerr_readout.data.units import format_time
from kerr_readout.errors import InputError, warn
from kerr_readout.methods.checks.clusters import CHANCE_SIGMAS, LEARNT_SHOTS, Clusters, was_confounded
from kerr_readout.methods.checks.drift import CHECKED_SHOTS, FEWEST_SHOTS, has_drifted
from kerr_readout.methods.checks.guard import Screened
from kerr_readout.methods.contract import Calibration, Reader, Reference, fitted_names

if TYPE_CHECKING:
    from kerr_readout.data.shot_file import ShotFile

# Data this many times weaker or stronger than the model's own is in other units.
_SCALE_TOLERANCE = 5.0
# Spacings are often typed to three digits.
_SPACING_TOLERANCE = 0.01
# If more than this share of the shots is lost, the chain has changed: glitches are rare.
_MOST_LOST = 0.5
_REFIT = "refit the model on new labelled shots (refit.py, refit_readout)."

_is_checked = ContextVar("is_checked", default=False)


def reference_of(shots: Records, calibration: Calibration) -> Reference:
    """The statistics of training shots that later ones are compared with."""
    size = spread(calibration.frontend(shots.at_most(CHECKED_SHOTS).traces)) + 1e-30
    reference = {"state_means": calibration.frontend(shots.state_means()), "spread": np.array([size])}
    return reference | {"shots": np.array([float(len(shots))])} | clusters_of(shots, calibration)


def clusters_of(shots: Records, calibration: Calibration) -> Reference:
    """Nothing if the shots are too few to show their noise."""
    if len(shots) < FEWEST_SHOTS + len(shots.states):
        return {}
    some = shots.at_most(LEARNT_SHOTS)
    means, conditioned = map(calibration.frontend, (some.state_means(), some.traces))
    return Clusters.learn(means, conditioned, some.labels, calibration.readout_bins).reference


@contextmanager
def already_checked(is_checked: bool) -> Iterator[None]:
    """For a user's method that hands its shots on to one of the package's, perhaps only the borderline ones."""
    token = _is_checked.set(is_checked)
    try:
        yield
    finally:
        _is_checked.reset(token)


def checked_traces(qubits: Sequence[Reader], traces: ArrayLike, allows_drift: bool = False) -> np.ndarray:
    """Shots that are to be labelled, as (shots, samples, channels). Ones that would be misread are refused."""
    calibrations = [qubit.calibration for qubit in qubits]
    shots = finite_traces(traces, points=calibrations[0].samples == 1)
    _require_shape(calibrations[0], shots.shape[1:])
    if not len(shots) or _is_checked.get():
        return shots
    some = shots[checked_rows(len(shots))]
    screened = calibrations[0].screen(some)
    _require_units(calibrations, some, screened)
    if allows_drift:
        _require_few_lost(screened.lost)
    else:
        require_no_drift(qubits, [qubit.frontend(screened.traces) for qubit in calibrations], screened.lost)
    return shots


def checked_rows(shots: int) -> np.ndarray:
    """In order, and at random, since states often take turns."""
    return np.sort(np.random.default_rng(0).choice(shots, min(shots, CHECKED_SHOTS), replace=False))


def _require_units(qubits: Sequence[Calibration], some: np.ndarray, screened: Screened) -> None:
    # A few shots may just be bad ones. Among more, mending would make the lost ones look ordinary.
    is_few = len(some) < FEWEST_SHOTS
    kept = screened.traces[~screened.lost] if is_few else np.where(screened.lost[:, None, None], some, screened.traces)
    for index, qubit in enumerate(qubits):
        if len(kept) and (problem := other_scale(qubit, qubit.frontend(kept, dtype=float))):
            raise _misfit(f"{problem}. Use the same units, offset and phase, or {_REFIT}", index, qubits)


def _require_few_lost(lost: np.ndarray) -> None:
    if len(lost) >= FEWEST_SHOTS and lost.mean() > _MOST_LOST:
        raise InputError(
            "The data does not fit the model: most of its shots are saturated, or far outside the training shots' "
            f"range. Use the same units, offset and phase, or {_REFIT}"
        )


def require_no_drift(qubits: Sequence[Reader], inputs: list[np.ndarray], lost: np.ndarray) -> None:
    """`inputs` are each qubit's, of the same shots in their order."""
    _require_few_lost(lost)
    inputs = [own[~lost] for own in inputs]
    calibrations = [qubit.calibration for qubit in qubits]
    # A neighbour's pull shows best among the shots in which that neighbour reads alike.
    answers = {
        index: qubits[index].conditioned_logits(own).argmax(axis=1)
        for index, own in enumerate(inputs)
        if was_confounded(calibrations[index]) and len(own)
    }
    for index, (qubit, own) in enumerate(zip(qubits, inputs, strict=True)):
        others = [read for other, read in answers.items() if other != index and index in answers]
        parts = [own, *(own[read == state] for read in others for state in np.unique(read))]
        if not any(has_drifted(qubit, part, has_neighbours=len(qubits) > 1) for part in parts):
            continue
        if index in answers:
            cause = "it holds joint states that the model was not trained on, or has drifted. Train on them all, or"
        else:
            cause = "its phase, gain, offset or noise has moved, or it holds another state. Take it as before, or"
        raise _misfit(f"{cause} {_REFIT}", index, calibrations)


def _misfit(problem: str, index: int, qubits: Sequence[Calibration]) -> InputError:
    return InputError(about_qubit(f"The data does not fit the model: {problem}", index, fitted_names(qubits)))


def require_odds(calibration: Calibration) -> None:
    if calibration.provenance.mean_traces:
        raise InputError(
            "This model was made from mean traces, which do not say how noisy a shot is, so it gives labels and no "
            "probabilities. Use predict, or train on single shots."
        )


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


def require_layout(wanted: Calibration | Shots, shots: "Shots | ShotFile") -> None:
    """The same length, channels and spacing. A spacing of 1 with no unit counts samples, and fits any."""
    _require_shape(wanted, (shots.samples, shots.channels))
    if shots.dt is None or (1, "") in ((wanted.dt, wanted.time_unit), (shots.dt, shots.time_unit)):
        return
    if not math.isclose(shots.dt, wanted.dt, rel_tol=_SPACING_TOLERANCE):
        raise InputError(
            f"The data does not fit the model: its samples are {format_time(shots.dt, shots.time_unit)} apart, and "
            f"the model's {format_time(wanted.dt, wanted.time_unit)}."
        )


def _require_shape(wanted: Calibration | Shots, given: tuple[int, ...]) -> None:
    if given != (wanted.samples, wanted.channels):
        raise InputError(
            f"The data does not fit the model, which was fitted on shots of {wanted.samples} samples and "
            f"{wanted.channels} channel(s). These have {given[0]} samples and {given[1]} channel(s)."
        )


def other_scale(calibration: Calibration, conditioned: np.ndarray) -> str | None:
    """Mean traces have no noise, so their size says nothing of a shot's."""
    if "spread" not in calibration.reference or calibration.provenance.mean_traces:
        return None
    ratio = spread(conditioned) / calibration.reference["spread"][0]
    is_near = 1 / _SCALE_TOLERANCE < ratio < _SCALE_TOLERANCE
    return None if is_near else f"its signal is {ratio:.2g} times the size of the training shots'"


def shaped(calibration: Calibration, traces: np.ndarray) -> np.ndarray:
    """For each shot, whether it shaped the method, and so cannot test it.

    Points in whole counts recur among fresh ones, and to leave those out would take the easiest from a test.
    """
    is_seen = calibration.seen.holds(traces)
    if not (_is_short(calibration) and _repeats(calibration)):
        return is_seen
    if is_seen.sum() > _recurring_by_chance(calibration, len(traces)):
        raise InputError(
            "Some of these points shaped the model, and others may equal those by chance, so they cannot be told "
            "apart. Test it on fresh shots."
        )
    return np.zeros_like(is_seen)


def _is_short(calibration: Calibration) -> bool:
    return is_short(calibration.samples * calibration.channels)


def _repeats(calibration: Calibration) -> int:
    """The training shots that were the same as an earlier one."""
    distinct = len(calibration.seen.table)
    return max(0, calibration.provenance.train_shots - distinct) if distinct else 0


def _recurring_by_chance(calibration: Calibration, total: int) -> float:
    """Integrated points recur among fresh shots, about as often as they did among the training shots."""
    trained = calibration.provenance.train_shots
    repeats = _repeats(calibration)
    most_repeats = repeats + CHANCE_SIGMAS * (repeats**0.5 + 1)
    # Good and Turing's estimate: the share of training shots that are not alone, which is at most two a repeat.
    share = min(1.0, 2 * most_repeats / trained)
    return total * share + CHANCE_SIGMAS * (total * share * (1 - share)) ** 0.5


def spread(conditioned: np.ndarray) -> float:
    """The rms of a typical shot behind the front end."""
    return float(np.median(np.sqrt((conditioned.astype(float) ** 2).mean(axis=(1, 2)))))
