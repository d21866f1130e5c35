"""What a twin says of its device: the physical parameters, where the errors come from, and what could be reached."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from kerr_readout.classifier.base import require_fitted
from kerr_readout.classifier.model import checked
from kerr_readout.errors import InputError
from kerr_readout.records.records import Records
from kerr_readout.twin.checkup import doubts
from kerr_readout.twin.device import Device
from kerr_readout.twin.likelihood import path_log_likelihoods, relative
from kerr_readout.twin.model import Twin
from kerr_readout.twin.noise import Noise
from kerr_readout.twin.uncertainty import UNBOUNDED, Interval, Uncertainty

_BUDGET_SHOTS, _LENGTH_SHOTS = 12_000, 3000
_LENGTHS = (0.5, 0.75, 1.0, 1.5, 2.0)
# A drive that travels more than this many times its own height is no pulse, and says nothing of the resonator.
_MOST_TRAVEL = 5.0


@dataclass(frozen=True)
class Diagnosis:
    """Times are in the shots' `time_unit`, and κ and the shifts in radians over it. Each parameter has `value`, `low`
    and `high`, its 95 % interval; None marks what the shots cannot bound. With any `doubts`, the rest is empty.

    Attributes:
        doubts: Why the twin does not describe the held-out shots, if it does not.
        lifetimes: For each state above the lowest, the mean time to decay under readout.
        heating: For each state below the highest, the mean time to a higher prepared one.
        leakage: The mean time from each highest state to a level that was never prepared, if the shots show one.
        kappa: The resonator's linewidth.
        shifts: How far each state moves the resonator from the lowest state's frequency: 2χ for one qubit.
        snr: |μ₁ − μ₂| / (σ₁ + σ₂) of the closest two states, behind the best filter.
        wander: The rms change of `gain` (relative) and `phase` (radians) from shot to shot.
        error_budget: Shares of all shots that the twin misreads because of `preparation`, `jumps` and `noise`.
        limit: The fidelity that no method can pass on this device, as the twin estimates it.
        limit_margin: Its 95 % margin, and the budget's. It comes from the count of training shots.
        record_lengths: That limit for shorter and longer records, by their length.
    """

    doubts: list[str]
    lifetimes: dict[str, Interval] = field(default_factory=dict)
    heating: dict[str, Interval] = field(default_factory=dict)
    leakage: dict[str, Interval] = field(default_factory=dict)
    kappa: Interval | None = None
    shifts: dict[str, Interval] = field(default_factory=dict)
    snr: Interval | None = None
    wander: dict[str, float] = field(default_factory=dict)
    error_budget: dict[str, float] = field(default_factory=dict)
    limit: float | None = None
    limit_margin: float | None = None
    record_lengths: dict[float, float] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        """As `metrics.json` holds it."""

        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: plain(each) for name, each in value.items()}
            return value._asdict() if isinstance(value, Interval) else value

        if self.doubts:
            return {"described": False, "doubts": self.doubts}
        lengths = [{"time": time, "limit": limit} for time, limit in self.record_lengths.items()]
        return {"described": True, **plain(vars(self)), "record_lengths": lengths}


def diagnose(twin: Twin, held_out: Records) -> Diagnosis:
    """Check a twin against shots that it has not seen, and if it describes them, say what it learnt of the device.

    Args:
        twin: A fitted twin.
        held_out: Labelled shots. Any that the twin was fitted on are left out.
    """
    require_fitted(twin)
    checked(twin, held_out.traces, held_out.dt, held_out.time_unit)
    if not len(unseen := held_out[~twin.calibration.seen.holds(held_out.traces)]):
        raise InputError("The twin was fitted on all of these shots, so they cannot check it. Give it others.")
    return diagnose_on(twin, [(unseen.at_most(4000), twin)])


@torch.no_grad()
def diagnose_on(twin: Twin, held_out: Sequence[tuple[Records, Twin]], against: Sequence[str] = ()) -> Diagnosis:
    """`against` is what else is known to speak against the twin."""
    budget = error_budget(twin.device)
    if found := [*doubts(held_out, sum(budget.values())), *against]:
        return Diagnosis(found)
    uncertainty = Uncertainty(twin.device, twin.counts, twin.jumps, twin.exposure)
    unit, rungs, limit = twin.frontend.width * twin.dt, twin.rungs, 1 - sum(budget.values())

    def times(targets: Sequence[np.ndarray]) -> dict[str, Interval]:
        return {
            name: uncertainty.time_to_jump(state, to).scaled(unit)
            for state, (name, to) in enumerate(zip(twin.states, targets, strict=True))
            if len(to)
        }

    steps = twin.device.resonator.amounts[twin.device.resonator.drive_steps]
    is_pulse, lowest = abs(steps).sum() < _MOST_TRAVEL * abs(steps.cumsum()).max(), int(rungs.argmin())
    shifts = {name: uncertainty.shift(state, lowest) for state, name in enumerate(twin.states) if state != lowest}
    pairs = [uncertainty.snr(one, other) for one in range(len(rungs)) for other in range(one)]
    unprepared = np.arange(len(rungs), len(twin.levels))
    return Diagnosis(
        [],
        lifetimes=times([np.flatnonzero(rungs < rung) for rung in rungs]),
        heating=times([np.flatnonzero(rungs > rung) for rung in rungs]),
        leakage=times([unprepared if rung == rungs.max() else unprepared[:0] for rung in rungs]),
        kappa=uncertainty.kappa().scaled(1 / unit) if is_pulse else UNBOUNDED,
        shifts={name: shift.scaled(1 / unit) if is_pulse else UNBOUNDED for name, shift in shifts.items()},
        snr=min(pairs, key=lambda pair: pair.value or 0),
        wander=dict(zip(("gain", "phase"), np.sqrt(twin.device.noise.wander).tolist(), strict=True)),
        error_budget=budget,
        limit=limit,
        limit_margin=float(1.96 * ((1 - limit + 1 / twin.counts.sum()) / twin.counts.sum()) ** 0.5),
        record_lengths={
            float((twin.frontend.start + bins * twin.frontend.width) * twin.dt): min(1.0, limit + gain)
            for bins, gain in _gains_by_length(twin.device).items()
        },
    )


def error_budget(device: Device) -> dict[str, float]:
    """Each misread shot counts under its first cause: a wrong first level, else a jump, else noise."""
    states, paths = len(device.preparation), device.paths
    is_misprepared, has_jumped = paths.first != np.arange(states)[:, None], paths.jumps.any(axis=1)
    causes = np.stack([is_misprepared, ~is_misprepared & has_jumped, ~is_misprepared & ~has_jumped], axis=1)
    table = torch.tensor((causes * device.priors[:, None]).reshape(3 * states, -1).T + 1e-20, dtype=torch.float32)
    values, totals = device.draw(np.arange(_BUDGET_SHOTS) % states, np.random.default_rng(0)).values, np.zeros(3)
    for part in np.array_split(values, _BUDGET_SHOTS // 2000):
        # The posterior, in place of each shot's true path, takes most of the sampling noise out.
        joint = (relative(device.log_likelihoods(part))[0] @ table).numpy().reshape(len(part), states, 3)
        joint /= joint.sum(axis=(1, 2), keepdims=True)
        joint[np.arange(len(part)), joint.sum(axis=2).argmax(axis=1)] = 0
        totals += joint.sum(axis=(0, 1), dtype=float) / _BUDGET_SHOTS
    return dict(zip(("preparation", "jumps", "noise"), totals.tolist(), strict=True))


def _gains_by_length(device: Device) -> dict[int, float]:
    """What each length in bins would add to the fidelity, with the drive held at its last value."""
    resonator, size = device.resonator, device.resonator.components
    longest = round(_LENGTHS[-1] * resonator.bins)
    # The noise is stationary: its last known correlation holds on.
    by_lag = device.noise.covariance[:size].reshape(size, -1, size)
    lags = np.minimum(abs(np.arange(longest)[:, None] - np.arange(longest)), resonator.bins - 1)
    powers, axes = np.linalg.eigh(by_lag[:, lags].transpose(1, 0, 2, 3).reshape(longest * size, -1))
    noise = Noise(
        axes * np.maximum(powers, 0.5 * np.linalg.eigvalsh(device.noise.covariance)[0]) @ axes.T, device.noise.wander
    )
    longer = replace(device, resonator=replace(resonator, bins=longest), noise=noise)
    vars(longer)["steady"] = resonator.continued(longest)
    labels = np.arange(_LENGTH_SHOTS) % len(device.preparation)
    white, (templates, wanders, variances) = (
        longer.whiten(longer.draw(labels, np.random.default_rng(0)).values),
        longer.whitened(),
    )
    priors, fidelities = torch.tensor(longer.priors.T + 1e-20, dtype=torch.float32), {}
    for bins in (round(share * resonator.bins) for share in _LENGTHS):
        part = slice(bins * size)
        joint = (
            relative(path_log_likelihoods(white[:, part], templates[:, part], wanders[..., part], variances))[0]
            @ priors
        )
        fidelities[bins] = float((joint.amax(dim=1) / joint.sum(dim=1)).mean())
    # More of a record cannot hurt the limit; only the sampling could make it seem to.
    steady = dict(zip(fidelities, np.maximum.accumulate(list(fidelities.values())), strict=True))
    return {bins: float(fidelity - steady[resonator.bins]) for bins, fidelity in steady.items()}
