"""How often the twin's intervals hold the truth on random devices, with its allowances and without them."""

from typing import NamedTuple

import numpy as np

from benchmarks.devices import random_device
from benchmarks.lab_device import RADIANS, LabDevice
from kerr_readout.ambient import ignoring_warnings
from kerr_readout.data.records import Records
from kerr_readout.methods.score import score
from kerr_readout.report.page import Table
from kerr_readout.twin.budget import EITHER
from kerr_readout.twin.diagnosis import Diagnosis, diagnose_on
from kerr_readout.twin.model import Twin
from kerr_readout.twin.uncertainty import UNBOUNDED, Allowances, Interval
from kerr_readout.workflows.paper.experiment import Experiment, Findings

NO_ALLOWANCES = Allowances(rate=0.0, kappa=0.0, shift=0.0, squeeze=0.0, snr=0.0, inflation=1.0, unseen=1.0)
_DEVICES = 60
_TRAINING_SHOTS = (300, 2000)
_TEST_SHOTS = 4000
_NANOSECOND = 1e-9
_PLAYED = ", given the played pulse"
# Leakage has a row for the devices that leak, so that the many which do not cannot flatter it.
_LEAKING = "Leakage, where there is some"
_NOT_LEAKING = "Leakage, where there is none"
_PARAMETERS = ("Lifetime", "Heating", _LEAKING, _NOT_LEAKING, "κ", "Shift", "κ" + _PLAYED, "Shift" + _PLAYED, "SNR")


class _Claim(NamedTuple):
    """What a diagnosis says of one parameter. A twin in doubt says nothing."""

    interval: Interval
    truth: float

    @property
    def is_made(self) -> bool:
        return self.interval != UNBOUNDED

    @property
    def holds(self) -> bool:
        return self.is_made and (self.interval.low or 0) <= self.truth <= (self.interval.high or np.inf)


class _Trial(NamedTuple):
    """Of one device. `budget_misses` are the budget less the count by the hidden levels, by cause."""

    bare_claims: dict[str, _Claim]
    claims: dict[str, _Claim]
    budget_misses: dict[str, float]


def _time_to_leak(device: LabDevice, levels: np.ndarray) -> float:
    """From the highest state. A threshold gives no rate, so the hidden levels give its average over the record."""
    if not device.crossings:
        return device.leakage
    is_at_top = levels[:, :-1] == device.states - 1
    leaks = (is_at_top & (levels[:, 1:] >= device.states)).sum()
    return device.dt * is_at_top.sum() / leaks if leaks else np.inf


def _claims(device: LabDevice, levels: np.ndarray, found: Diagnosis) -> dict[str, _Claim]:
    to_leak = _time_to_leak(device, levels)
    leakage = (found.leakage or found.unseen_leakage).get(str(device.states - 1), UNBOUNDED)
    shift = abs(device.detunings[0] - device.detunings[1])
    return {
        "Lifetime": _Claim(found.lifetimes.get("1", UNBOUNDED), _NANOSECOND * device.lifetime),
        "Heating": _Claim(found.heating.get("0", UNBOUNDED), _NANOSECOND * device.heating),
        _LEAKING if np.isfinite(to_leak) else _NOT_LEAKING: _Claim(leakage, _NANOSECOND * to_leak),
        "κ": _Claim(found.kappa or UNBOUNDED, RADIANS * device.kappa / _NANOSECOND),
        "Shift": _Claim(found.shifts.get("1", UNBOUNDED), RADIANS * shift / _NANOSECOND),
        "SNR": _Claim(found.snr or UNBOUNDED, device.snr()),
    }


def _trial(seed: int) -> _Trial:
    device = random_device(seed)
    traces, labels, levels = device.shots(_TEST_SHOTS, 2 * seed + 1)
    test = Records.from_arrays(traces, labels, f"{device.dt}ns")
    with ignoring_warnings():
        twin = Twin().fit(device.records(_TRAINING_SHOTS[seed % 2], 2 * seed))
        own = score(twin, test)
    claims = []
    for allowances in (NO_ALLOWANCES, Allowances()):
        found, told = (
            diagnose_on(twin, [(test, twin)], own, {}, allowances, played)
            for played in (None, np.trim_zeros(device.drive))
        )
        of_told = {name + _PLAYED: claim for name, claim in _claims(device, levels, told).items()}
        claims.append(_claims(device, levels, found) | of_told)
    is_wrong = np.concatenate(own.answers) != labels
    is_misprepared = levels[:, 0] != labels
    has_jumped = (levels != levels[:, :1]).any(axis=1)
    causes = np.select([is_misprepared, has_jumped], [0, 1], 2)
    misprepared, jumped, noisy = np.bincount(causes[is_wrong], minlength=3) / len(labels)
    counted = {"preparation": misprepared, "jumps": jumped, EITHER: misprepared + jumped, "noise": noisy}
    misses = {cause: share - counted[cause] for cause, share in found.error_budget.items() if share is not None}
    return _Trial(claims[0], claims[1], misses)


def _tally(trials: list[_Trial], name: str) -> dict[str, int]:
    claims = [trial.claims[name] for trial in trials if name in trial.claims]
    bare = [trial.bare_claims[name] for trial in trials if name in trial.claims]
    return {
        "of": len(claims),
        "held": sum(bool(claim.holds) for claim in claims),
        "missed": sum(claim.is_made and not claim.holds for claim in claims),
        "not_given": sum(not claim.is_made for claim in claims),
        "held_without_allowances": sum(bool(claim.holds) for claim in bare),
    }


def coverage(experiment: Experiment) -> Findings:
    first = 1000 * experiment.seed
    trials = [_trial(seed) for seed in range(first, first + experiment.size(_DEVICES, 2))]
    tallies = {name: _tally(trials, name) for name in _PARAMETERS}
    misses = [trial.budget_misses for trial in trials if trial.budget_misses]
    shots = " or ".join(f"{count:,}" for count in _TRAINING_SHOTS)
    intervals = Table(
        ["Parameter", "Devices", "Holds the truth", "Misses it", "Not given", "Holds without the allowances"],
        [[name, *map(str, tally.values())] for name, tally in tallies.items()],
        f"The 95 % intervals on {len(trials)} random devices, from {shots} shots. The twin described {len(misses)}.",
    )
    by_cause = {
        cause: [own[cause] for own in misses if cause in own] for cause in ("preparation", "jumps", EITHER, "noise")
    }
    budget = Table(
        ["Error budget less the hidden levels' count", "Devices", "Mean", "Rms"],
        [
            [
                cause.replace("_", " ").capitalize(),
                str(len(own)),
                f"{np.mean(own):+.4f}",
                f"{np.mean(np.square(own)) ** 0.5:.4f}",
            ]
            for cause, own in by_cause.items()
            if own
        ],
    )
    return Findings(tables=[intervals, budget], data=tallies)
