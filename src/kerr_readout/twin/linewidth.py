"""κ and the shifts, with intervals that cover every resonator which explains the shots about as well.

Mean traces fix a resonator only through the drive's edges. A shaped pulse, an echo, a slow line or a squeezed
quadrature can each be traded against it, and the curvature at one optimum does not show that.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.signal

from kerr_readout.threads import one_blas_thread
from kerr_readout.twin.driven.fit import MOST_MISFIT, Alternatives, fit_setup
from kerr_readout.twin.driven.problem import jump_free_traces
from kerr_readout.twin.model import Twin
from kerr_readout.twin.resonator import Resonator, ResponseIndex
from kerr_readout.twin.resonator_update import USUAL_RINGING, Evidence, update_resonator
from kerr_readout.twin.starts import guesses
from kerr_readout.twin.uncertainty import UNBOUNDED, Allowances, Interval, Uncertainty, around

# A drive that travels more than this many times its own height is no pulse.
_MOST_TRAVEL = 5.0
# A rival has κ or the shifts held at so many steps of this factor from the twin's own, and all else fitted again.
_RIVAL_STEPS = 3
_RIVAL_FACTOR = 1.35
_FIT_STEPS = 6
_RESTART_STEPS = 18
_PIN = 1e4
# Once it has lost this much log-evidence, none further out will do.
_HOPELESS = 12.0
# Past these, a setup has swapped its resonator's pole with its filter's, or has lost one quadrature altogether.
_MOST_FILTER_RATIO = 2.0
_MOST_SQUEEZE = 0.9
# An interval that spans more than this factor leaves its value a guess.
_WIDEST = 10.0
_OPEN = "Very different resonators explain the shots about as well."
_GIVE_PLAYED = "Give the pulse that was played, as data.played in a run or played in Python."


class _Demands(NamedTuple):
    """
    Attributes:
        edge: The share of its height that the drive must cover within a usual resonator's 1/κ.
        unexplained: The largest `DeviceModel.unexplained_share`.
        as_well: The log-evidence within which a rival explains the shots about as well.
    """

    edge: float
    unexplained: float
    as_well: float


# By whether the amplifier may squeeze. In one quadrature, wrong resonators and drives look more like right ones.
_DEMANDS = {False: _Demands(0.5, 0.15, 3.0), True: _Demands(0.85, 0.1, 5.0)}


class Linewidth(NamedTuple):
    """In radians a bin. `shifts` are of each other state from the lowest, and `remark` says why any is unbounded."""

    kappa: Interval
    shifts: dict[int, Interval]
    remark: str = ""

    def unless_unbounded(self, remark: str) -> "Linewidth":
        return self._replace(remark=remark) if UNBOUNDED in (self.kappa, *self.shifts.values()) else self


def linewidth_of(twin: Twin, uncertainty: Uncertainty, allowances: Allowances, played: np.ndarray | None) -> Linewidth:
    lowest = int(twin.fit_record.rungs[: len(twin.states)].argmin())
    others = [state for state in range(len(twin.states)) if state != lowest]
    if played is not None:
        return _under_played(twin, played / abs(played).max(), lowest, others, allowances)
    resonator = twin.device_model.resonator
    unknown = Linewidth(UNBOUNDED, dict.fromkeys(others, UNBOUNDED))
    if not _has_edge(resonator):
        return unknown.unless_unbounded(
            f"The pulse shows no sharp edge, so its shape could pass for them. {_GIVE_PLAYED}"
        )
    if twin.device_model.unexplained_share > _DEMANDS[resonator.may_squeeze].unexplained:
        return unknown.unless_unbounded(f"No linear resonator gives the states' mean traces. {_GIVE_PLAYED}")
    found = unknown
    with one_blas_thread(), np.errstate(all="ignore"):
        if (of_kappa := _reach(twin, of_shifts=False)) and (of_shifts := _reach(twin, of_shifts=True)):
            shifts = {state: _widened(uncertainty.shift(state, lowest), *of_shifts) for state in others}
            found = Linewidth(_widened(uncertainty.kappa(), *of_kappa), shifts)
            if resonator.may_squeeze and _has_far_optimum(twin, of_kappa, of_shifts):
                found = unknown
    return found.unless_unbounded(f"{_OPEN} {_GIVE_PLAYED}")


def _has_edge(resonator: Resonator) -> bool:
    steps = resonator.amounts[resonator.drive_steps]
    kept = np.exp(-1 / resonator.response.rise)
    width = max(2, round(resonator.bins / USUAL_RINGING))
    drive = np.pad(scipy.signal.lfilter([1 - kept], [1, -kept], steps.cumsum()), (width, 0))
    is_pulse = abs(steps).sum() < _MOST_TRAVEL * abs(steps.cumsum()).max()
    return bool(
        is_pulse and abs(drive[width:] - drive[:-width]).max() > _DEMANDS[resonator.may_squeeze].edge * abs(drive).max()
    )


def _evidence(twin: Twin, levels: int) -> Evidence:
    """What the mean traces of the first so many levels say. One that was never prepared counts as one shot."""
    model = twin.device_model
    counts = np.pad(twin.fit_record.counts, (0, levels - model.states), constant_values=1)
    precisions = counts[:, None, None] * np.linalg.inv(model.covariance)
    return Evidence.of_means(jump_free_traces(twin)[:levels], precisions, model.states)


def _has_far_optimum(twin: Twin, *reaches: tuple[float, float]) -> bool:
    """In one quadrature there are several optima, and no walk leads from one to another."""
    model = twin.device_model
    evidence = _evidence(twin, model.states)
    fits = []
    for start in guesses(evidence.means, model.noise, model.resonator.components, is_lopsided=True):
        with suppress(np.linalg.LinAlgError):
            placed = update_resonator(start, evidence, _FIT_STEPS // 2, adapt=False).resonator
            fits.append(update_resonator(placed, evidence, _RESTART_STEPS))
    responses = [model.resonator.response, *(fit.resonator.response for fit in fits)]
    own, *others = np.array([(each.kappa, np.ptp(each.shifts[: model.states])) for each in responses])
    least, largest = np.transpose(reaches)
    near, far = [-np.inf], [-np.inf]
    for fit, factors in zip(fits, others / own, strict=True):
        is_near = ((least < _RIVAL_FACTOR * factors) & (factors < _RIVAL_FACTOR * largest)).all()
        (near if is_near else far).append(fit.log_evidence)
    return max(far) > max(near) - _DEMANDS[True].as_well


def _reach(twin: Twin, of_shifts: bool) -> tuple[float, float] | None:
    """The least and the largest factor on κ, or on the shifts, that the mean traces allow. None if it is too far."""
    model = twin.device_model
    response = model.resonator.response
    free = _evidence(twin, model.resonator.levels)
    # Takes the response's vector to log κ, or to the outermost states' distance over the twin's own.
    gauge = np.zeros(len(response.vector))
    if of_shifts:
        shifts = response.shifts[: model.states]
        gauge[ResponseIndex.SHIFTS :][[shifts.argmax(), shifts.argmin()]] = np.array([1, -1]) / np.ptp(shifts)
    else:
        gauge[ResponseIndex.LOG_KAPPA] = 1

    def held_at(step: int, start: Resonator) -> tuple[Resonator, float]:
        value = _RIVAL_FACTOR**step if of_shifts else np.log(response.kappa * _RIVAL_FACTOR**step)
        pinned = replace(free, pull=_PIN * value * gauge, stiffness=_PIN * np.outer(gauge, gauge))
        try:
            rival, log_evidence = update_resonator(start, pinned, _FIT_STEPS)
        except np.linalg.LinAlgError:
            return start, -np.inf
        return rival, log_evidence - _PIN * value**2 / 2

    own, evidence = held_at(0, model.resonator)
    evidences = {0: evidence}
    for sign in (-1, 1):
        rival = own
        for step in range(sign, sign * (_RIVAL_STEPS + 1), sign):
            rival, evidences[step] = held_at(step, rival)
            if not evidences[step] > evidence - _HOPELESS:
                break
    least = max(evidences.values()) - _DEMANDS[model.resonator.may_squeeze].as_well
    steps = [step for step, each in evidences.items() if each > least]
    if not steps or max(map(abs, steps)) == _RIVAL_STEPS:
        return None
    return _RIVAL_FACTOR ** (min(steps) - 0.5), _RIVAL_FACTOR ** (max(steps) + 0.5)


def _widened(interval: Interval, least: float, largest: float) -> Interval:
    value, low, high = interval
    if not (value and low and high):
        return UNBOUNDED
    low, high = min(low, least * value), max(high, largest * value)
    return Interval(value, low, high) if high < _WIDEST * low else UNBOUNDED


def _under_played(twin: Twin, played: np.ndarray, lowest: int, others: list[int], allowances: Allowances) -> Linewidth:
    fit = fit_setup(twin, played)
    unknown = Linewidth(UNBOUNDED, dict.fromkeys(others, UNBOUNDED))
    if not fit.misfit <= MOST_MISFIT:
        return unknown.unless_unbounded("No resonator gives the mean traces under the pulse that was given as played.")
    if fit.best.resonator.filter_ratio > _MOST_FILTER_RATIO or abs(fit.best.line.squeeze) > _MOST_SQUEEZE:
        return unknown.unless_unbounded(_OPEN)
    alternatives = Alternatives(fit)

    def interval(values: np.ndarray, allowance: float) -> Interval:
        """Of the best setup, the draws and the rivals, in that order."""
        deviation = np.sqrt(np.mean(np.log(values[1 : 1 + len(alternatives.draws)] / values[0]) ** 2))
        return _widened(around(values[0], deviation, allowance), values.min() / values[0], values.max() / values[0])

    setups = [fit.best, *alternatives.draws, *alternatives.rivals, *alternatives.with_other_kappas()]
    shifts = np.array([fit.problem.lit_shifts(setup) for setup in setups])
    return Linewidth(
        interval(np.array([setup.resonator.kappa for setup in setups]), allowances.kappa),
        {state: interval(abs(shifts[:, state] - shifts[:, lowest]), allowances.shift) for state in others},
    ).unless_unbounded(_OPEN)
