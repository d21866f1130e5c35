"""What a twin says of its device: the physical parameters, where the errors come from, and what could be reached."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from kerr_readout.data.records import Records
from kerr_readout.methods import score as evaluation
from kerr_readout.methods.classifier import require_fitted
from kerr_readout.methods.fidelity import Z_95, Score
from kerr_readout.methods.qubits import Qubits
from kerr_readout.methods.score import score
from kerr_readout.simulate.system import Played, played_heights
from kerr_readout.twin.budget import HeldOut, can_split, check_up, error_budget, gains_by_length, measured_budget
from kerr_readout.twin.em import BinnedShots, Convergence, e_step
from kerr_readout.twin.fitting import largest_unseen_share
from kerr_readout.twin.linewidth import linewidth_of
from kerr_readout.twin.model import Twin
from kerr_readout.twin.uncertainty import UNBOUNDED, Allowances, Interval, Uncertainty

# Held-out shots whose residuals are looked at. The scores take them all.
CHECKED_SHOTS = 4000


@dataclass(frozen=True)
class Diagnosis:
    """Times are in the shots' `time_unit`, and κ and the shifts in radians over it. Each parameter has `value`, `low`
    and `high`, its 95 % interval; None marks what the shots cannot bound. With `doubts`, there is only `convergence`.

    Attributes:
        doubts: Why the twin does not describe the held-out shots, if it does not.
        lifetimes: For each level above the lowest, the mean time to decay under readout. Where neither the names nor
            the shots give the states' order, each has its mean time to any other.
        heating: For each state below the highest, the mean time to a higher one.
        leakage: If the shots show levels above the prepared ones, the mean time to those from each highest state, and
            from any other that is seen to leak.
        kappa: The resonator's linewidth, through its Purcell filter if it has one.
        shifts: How far each state moves the resonator from the lowest state's frequency: 2χ for one qubit.
        resonator_doubt: Why the shots cannot bound κ or a shift, if they cannot.
        snr: |μ₁ − μ₂| / (σ₁ + σ₂) of the closest two states, behind the best filter.
        wander: The rms change of `gain` (relative) and `phase` (radians) from shot to shot.
        error_budget: The twin's measured error, shared among `preparation`, `jumps` and `noise`. If the shots cannot
            tell the first two apart, those are None, and `preparation_or_jumps` has their sum.
        limit: The fidelity that no method can pass on this device, as the twin estimates it. It is never below one
            that was measurably reached.
        limit_margin: Its 95 % margin, which comes from the count of training shots.
        record_lengths: That limit for shorter and longer records, by their length.
        unseen_leakage: If the shots show no leakage, how short its time could be and still go unseen.
        advice: What would help most, by the budget's largest cause.
        convergence: The fit's `log_likelihoods` over its last iterations, and whether they `converged`. None for a twin
            that was stored without them.
    """

    doubts: list[str]
    lifetimes: dict[str, Interval] = field(default_factory=dict)
    heating: dict[str, Interval] = field(default_factory=dict)
    leakage: dict[str, Interval] = field(default_factory=dict)
    kappa: Interval | None = None
    shifts: dict[str, Interval] = field(default_factory=dict)
    snr: Interval | None = None
    wander: dict[str, float] = field(default_factory=dict)
    error_budget: dict[str, float | None] = field(default_factory=dict)
    limit: float | None = None
    limit_margin: float | None = None
    record_lengths: dict[float, float] = field(default_factory=dict)
    unseen_leakage: dict[str, Interval] = field(default_factory=dict)
    advice: str = ""
    convergence: Convergence | None = None
    resonator_doubt: str = ""

    def summary(self) -> dict[str, Any]:
        """As `metrics.json` holds it."""

        def plain(value: object) -> Any:
            if isinstance(value, dict):
                return {name: plain(each) for name, each in value.items()}
            return value._asdict() if isinstance(value, Interval | Convergence) else value

        if self.doubts:
            return {"described": False, "doubts": self.doubts, "convergence": plain(self.convergence)}
        lengths = [{"time": time, "limit": limit} for time, limit in self.record_lengths.items()]
        return {"described": True, **plain(vars(self)), "record_lengths": lengths}


def diagnose(
    twin: Twin, held_out: Records, rivals: Mapping[str, Any] | None = None, played: Played | None = None
) -> Diagnosis:
    """Check a twin against shots that it has not seen, and if it describes them, say what it learnt of the device.

    The check-up is the one that `train.py` makes. It always holds the twin against a linear discriminant.

    Examples:
        >>> kr.diagnose(kr.Twin().fit(train), test).doubts
        []

    Args:
        twin: A fitted twin.
        held_out: Labelled shots. Any that the twin was fitted on are left out.
        rivals: Other methods that were fitted to the twin's shots, by name. It is held against those too.
        played: The pulse that those shots had, as for `design_pulse`. It settles κ and the shifts under a shaped pulse.
    """
    require_fitted(twin)
    heights = None if played is None else played_heights(played, twin)
    Qubits([twin]).check(held_out)
    unseen = evaluation.held_out(Qubits([twin]), held_out)[0]
    scores = {name: score(method, unseen) for name, method in (rivals or {}).items()}
    return diagnose_on(twin, [(unseen.at_most(CHECKED_SHOTS), twin)], score(twin, unseen), scores, played=heights)


@torch.no_grad()
def diagnose_on(
    twin: Twin,
    held_out: HeldOut,
    own: Score,
    rivals: Mapping[str, Score],
    allowances: Allowances | None = None,
    played: np.ndarray | None = None,
) -> Diagnosis:
    """The first four arguments are those of `check_up`, and `played` has one height a sample."""
    expected = error_budget(twin.device_model, twin.fit_record.rungs)
    if doubts := check_up(twin, held_out, sum(expected), own, rivals):
        return Diagnosis(doubts, convergence=twin.fit_record.convergence)
    parameters = _Parameters(twin, allowances or Allowances())
    reached = [each.fidelity for each in (own, *rivals.values()) if each.interval[0] > 1 - sum(expected)]
    limit = max([1 - sum(expected), *reached])
    budget = measured_budget(held_out, 1 - own.fidelity, expected)
    is_split = can_split(twin, budget, parameters.uncertainty)
    leakage = parameters.leakage()
    kappa, shifts, resonator_doubt = parameters.linewidth(played)
    return Diagnosis(
        [],
        lifetimes=parameters.lifetimes(),
        heating=parameters.heating(),
        leakage=leakage,
        kappa=kappa,
        shifts=shifts,
        resonator_doubt=resonator_doubt,
        snr=parameters.snr(),
        wander=dict(zip(("gain", "phase"), np.sqrt(twin.device_model.noise.wander).tolist(), strict=True)),
        error_budget=dict.fromkeys(budget.by_cause(is_split=True)) | budget.by_cause(is_split),
        limit=limit,
        limit_margin=Z_95 * twin.fit_record.deviation_of(sum(expected)),
        record_lengths={
            float((twin.frontend.start + bins * twin.frontend.width) * twin.dt): min(1.0, limit + gain)
            for bins, gain in gains_by_length(twin.device_model).items()
        },
        unseen_leakage={} if leakage else parameters.unseen_leakage(held_out),
        advice=budget.advice(is_split) if any(budget) else "",
        convergence=twin.fit_record.convergence,
    )


class _Parameters:
    """A twin's parameters by the names of its levels, and in its shots' units."""

    def __init__(self, twin: Twin, allowances: Allowances) -> None:
        self._twin = twin
        self._allowances = allowances
        self.uncertainty = Uncertainty(twin.device_model, twin.fit_record, allowances)
        self._bin_time = twin.frontend.width * twin.dt
        self._rungs = twin.fit_record.rungs
        self._states = np.arange(len(twin.states))
        self._top = self._rungs[self._states].max()

    def _times(self, is_target: np.ndarray) -> dict[str, Interval]:
        """For each level with any target in its row of (from, to)."""
        return {
            name: self.uncertainty.time_to_jump(level, np.flatnonzero(targets)).scaled(self._bin_time)
            for level, (name, targets) in enumerate(zip(self._twin.levels, is_target, strict=True))
            if targets.any() and self._rungs[level] <= self._top
        }

    def lifetimes(self) -> dict[str, Interval]:
        drop = self._rungs[:, None] - self._rungs
        is_unordered = self._rungs.min() == self._top
        return self._times((drop == 0) & ~np.eye(len(drop), dtype=bool) if is_unordered else drop > 0)

    def heating(self) -> dict[str, Interval]:
        times = self._times((self._rungs[:, None] < self._rungs) & (self._rungs <= self._top))
        return {name: time for name, time in times.items() if name in self._twin.states}

    def leakage(self) -> dict[str, Interval]:
        times = self._times(np.tile(self._rungs > self._top, (len(self._rungs), 1)))
        highest = [self._twin.states[state] for state in self._highest]
        return {name: time for name, time in times.items() if name in highest or time.value}

    @property
    def _highest(self) -> np.ndarray:
        return np.flatnonzero(self._rungs[self._states] == self._top)

    def unseen_leakage(self, held_out: HeldOut) -> dict[str, Interval]:
        twin = self._twin
        shots = Records.concatenate([part for part, _ in held_out]).with_states(twin.states)
        values = twin.binning.values(twin.frontend(twin.calibration.screen(shots.traces).traces))
        by_state = [values[shots.labels == state] for state in self._states]
        posterior = e_step(twin.device_model, BinnedShots(by_state, twin.binning.components))
        time = twin.device_model.chain.bins * self._bin_time / self._allowances.unseen
        shares = {twin.states[state]: largest_unseen_share(posterior, state, self._rungs) for state in self._highest}
        return {name: Interval(None, time / share, None) if share else UNBOUNDED for name, share in shares.items()}

    def linewidth(self, played: np.ndarray | None) -> tuple[Interval, dict[str, Interval], str]:
        kappa, shifts, remark = linewidth_of(self._twin, self.uncertainty, self._allowances, played)
        by_name = {self._twin.states[state]: shift.scaled(1 / self._bin_time) for state, shift in shifts.items()}
        return kappa.scaled(1 / self._bin_time), by_name, remark

    def snr(self) -> Interval:
        pairs = [self.uncertainty.snr(one, other) for one in self._states.tolist() for other in range(one)]
        return min(pairs, key=lambda pair: pair.value or 0)
