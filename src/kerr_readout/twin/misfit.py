"""What a device model leaves over of some shots, and the doubts that follow from that alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch

from kerr_readout.methods.fidelity import Estimate
from kerr_readout.twin.device import DeviceModel
from kerr_readout.twin.fit_record import FitRecord, is_stray

# What may be left over before the twin no longer counts as a description: the share of shots that fit no path; the
# logarithm of the factor in the noise's power; and the misfit of the mean traces, as a share of the states' distance.
_STRAYS = 0.015
_POWER = 0.12
_MISFIT = 0.3
# Each must also be off by more than so many standard errors. The median power and the mean traces have longer tails.
SIGMAS = 3
_POWER_SIGMAS = 5
_MISFIT_SIGMAS = 4
# The fitted mean trace of n shots is off by about this many squared noise widths over n.
_TRACE_FREEDOM = 30


@dataclass(frozen=True, eq=False)
class Readings:
    """Of labelled shots, by a model without any help from its discriminant."""

    labels: np.ndarray
    is_right: np.ndarray
    is_right_by_discriminant: np.ndarray
    is_stray: np.ndarray
    powers: np.ndarray
    # One for each model: the mean residuals' power beyond chance, as a share of the states' squared distance.
    misfits: np.ndarray

    @classmethod
    def by(cls, model: DeviceModel, record: FitRecord, values: np.ndarray, labels: np.ndarray) -> "Readings":
        likelihoods = model.likelihoods(values)
        residuals = model.residuals(values, (likelihoods * model.priors[labels]).argmax(axis=1))
        answers = (likelihoods @ model.priors.T).argmax(axis=1)
        linear_answers = record.discriminant.logits(values).argmax(axis=1) if record.discriminant else answers
        return cls(
            labels,
            answers == labels,
            linear_answers == labels,
            is_stray(residuals, record.counts.min()),
            (residuals**2).mean(axis=(1, 2)),
            np.array([_mean_misfit(residuals, labels, model, record)]),
        )

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def estimate(self, outcomes: np.ndarray) -> Estimate:
        return Estimate.of(outcomes.astype(float), self.labels)

    @property
    def error(self) -> float:
        return 1 - self.estimate(self.is_right).value


def on_chance(readings: Readings, states: int, kind: str) -> Iterator[str]:
    """`kind` says which shots these are."""
    chance = 1 - 1 / states
    if readings.error > chance - SIGMAS * (chance * (1 - chance) / len(readings.labels)) ** 0.5:
        yield f"it reads the {kind} shots no better than chance could"


def on_misfits(
    readings: Readings, model: DeviceModel, record: FitRecord, states: Sequence[str], kind: str
) -> Iterator[str]:
    yield from _on_preparation(model, [*states, *record.unprepared])
    yield from _on_strays(readings, kind)
    yield from _on_noise(readings, model, record, states)
    yield from _on_traces(readings, model)


def _on_preparation(model: DeviceModel, levels: Sequence[str]) -> Iterator[str]:
    for state, firsts in enumerate(model.chain.preparation):
        if firsts.argmax() != state:
            yield f"it takes most shots of {levels[state]} to start at {levels[firsts.argmax()]}"


def _on_strays(readings: Readings, kind: str) -> Iterator[str]:
    allowed = _STRAYS * len(readings.labels)
    if readings.is_stray.sum() > allowed + SIGMAS * allowed**0.5 + 1:
        yield f"{readings.is_stray.mean():.1%} of the {kind} shots fit none of its paths"


def _on_noise(readings: Readings, model: DeviceModel, record: FitRecord, states: Sequence[str]) -> Iterator[str]:
    for state in np.unique(readings.labels):
        powers = readings.powers[readings.labels == state]
        by_chance = 1 / record.counts.min() + _POWER_SIGMAS / (len(model.origin) * len(powers)) ** 0.5
        if abs(np.log(ratio := np.median(powers))) > _POWER + by_chance:
            yield f"the noise of state {states[state]} has {ratio:.2f} times the power that it expects"


def _on_traces(readings: Readings, model: DeviceModel) -> Iterator[str]:
    if (misfit := max(readings.misfits.mean() ** 0.5, model.unexplained_share)) > _MISFIT:
        yield f"no resonator gives the mean traces: {misfit:.0%} of their difference is left over"


def _mean_misfit(residuals: np.ndarray, labels: np.ndarray, model: DeviceModel, record: FitRecord) -> float:
    size = residuals[0].size
    excesses = [0.0]
    for state in np.unique(labels):
        own = residuals[labels == state]
        by_chance = (size + _MISFIT_SIGMAS * (2 * size) ** 0.5) / len(own) + _TRACE_FREEDOM / record.counts[state]
        excesses.append((own.mean(axis=0) ** 2).sum() - by_chance)
    distance = torch.pdist(model.templates.means[: model.states]).square().mean().clamp(min=torch.finfo().tiny)
    return float(max(excesses) / float(distance))
