"""Whether a twin describes shots that it has not seen. The check is the same in Python and in a command."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch

from kerr_readout.classifier.scoring import Z_95, Estimate, Score
from kerr_readout.records.records import Records
from kerr_readout.twin.model import Twin
from kerr_readout.twin.unusual import is_stray

# What may be left over before the twin no longer counts as a description: the share of shots that fit no path; the
# factor between the error that it expects and the one that it makes; the logarithm of that in the noise's power; and
# the misfit of the mean traces, as a share of the states' distance.
_STRAYS = 0.015
_ERROR_FACTOR = 1.25
_POWER = 0.12
_MISFIT = 0.3
# Each must also be off by more than so many standard errors. The median power and the mean traces have longer tails.
_SIGMAS = 3
_POWER_SIGMAS = 5
_MISFIT_SIGMAS = 4
# The fitted mean trace of n shots is off by about this many squared noise widths over n.
_TRACE_FREEDOM = 30
# Another method must lead by this much, beyond doubt, to count against the twin.
_CLEAR_LEAD = 0.003
_DISCRIMINANT = "a linear discriminant"

HeldOut = Sequence[tuple[Records, Twin]]


@dataclass(frozen=True)
class CheckUp:
    """
    Attributes:
        doubts: What speaks against the twin.
        limit: The fidelity that it expects; or one that was measurably reached, if that is higher.
        margin: Of that, from the count of training shots.
    """

    doubts: list[str]
    limit: float
    margin: float


@dataclass(frozen=True, eq=False)
class _Readings:
    """Of sound held-out shots, each by a twin that had not seen it."""

    labels: np.ndarray
    is_right: np.ndarray
    is_right_by_discriminant: np.ndarray
    is_stray: np.ndarray
    powers: np.ndarray
    # One for each twin: the mean residuals' power beyond chance, as a share of the states' squared distance.
    misfits: np.ndarray

    @classmethod
    @torch.no_grad()
    def by(cls, twin: Twin, conditioned: np.ndarray, labels: np.ndarray) -> "_Readings":
        white = twin.white(conditioned)
        likelihoods = twin.likelihoods(white)
        residuals = twin.residuals(white, (likelihoods * twin.priors.T[labels]).argmax(dim=1))
        # It is the model that is checked, without any help from the discriminant.
        answers = (likelihoods @ twin.priors).argmax(dim=1).cpu().numpy()
        linear_answers = (
            twin.linear_logits(white).argmax(dim=1).cpu().numpy() if twin.fit_record.discriminant else answers
        )
        return cls(
            labels,
            answers == labels,
            linear_answers == labels,
            is_stray(residuals, twin.fit_record.counts.min()),
            (residuals**2).mean(axis=(1, 2)),
            np.array([_mean_misfit(residuals, labels, twin)]),
        )

    @classmethod
    def of(cls, held_out: HeldOut) -> "_Readings | None":
        parts = []
        for twin in dict.fromkeys(twin for _, twin in held_out):
            shots = Records.concatenate([part for part, other in held_out if other is twin]).with_states(twin.states)
            traces, flagged, _ = twin.calibration.screen(shots.traces)
            if not flagged.all():
                parts.append(cls.by(twin, twin.frontend(traces[~flagged]), shots.labels[~flagged]))
        if not parts:
            return None
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def estimate(self, outcomes: np.ndarray) -> Estimate:
        return Estimate.of(outcomes.astype(float), self.labels)


def check_up(twin: Twin, held_out: HeldOut, expected_error: float, own: Score, rivals: Mapping[str, Score]) -> CheckUp:
    """`own` is the twin's score, and `rivals` are other methods' on the same shots, by their titles."""
    trained = twin.fit_record.counts.sum()
    margin = float(Z_95 * ((expected_error + 1 / trained) / trained) ** 0.5)
    limit = 1 - expected_error
    if (readings := _Readings.of(held_out)) is None:
        return CheckUp(["there are no sound held-out shots to check it on"], limit, margin)
    error = 1 - readings.estimate(readings.is_right).value
    chance = 1 - 1 / len(twin.states)
    if error > chance - _SIGMAS * (chance * (1 - chance) / len(readings.labels)) ** 0.5:
        return CheckUp(["it reads the held-out shots no better than chance could"], limit, margin)

    reached = {
        title: score for title, score in ({"the twin itself": own} | dict(rivals)).items() if score.interval[0] > limit
    }
    doubts = [
        *_on_preparation(twin),
        *_on_strays(readings),
        *_on_errors(error, expected_error, len(readings.labels), trained),
        *_on_limit(limit, margin, reached),
        *_on_noise(readings, twin),
        *_on_traces(readings, twin),
        *_on_leads(readings, own, rivals),
    ]
    return CheckUp(doubts, max([limit, *(score.fidelity for score in reached.values())]), margin)


def _on_preparation(twin: Twin) -> Iterator[str]:
    for state, firsts in enumerate(twin.device_model.chain.preparation):
        if firsts.argmax() != state:
            yield f"it takes most shots of {twin.states[state]} to start at {twin.levels[firsts.argmax()]}"


def _on_strays(readings: _Readings) -> Iterator[str]:
    allowed = _STRAYS * len(readings.labels)
    if readings.is_stray.sum() > allowed + _SIGMAS * allowed**0.5 + 1:
        yield f"{readings.is_stray.mean():.1%} of the held-out shots fit none of its paths"


def _on_errors(made: float, expected: float, tested: int, trained: int) -> Iterator[str]:
    """Too few errors are as much a misfit as too many."""
    fewer, more = sorted([made, expected])
    deviation = (max(expected, made / 2) * (1 / tested + 1 / trained)) ** 0.5
    if more > _ERROR_FACTOR * fewer + _SIGMAS * deviation:
        yield f"it expects an error of {expected:.3f} and makes {made:.3f}"


def _on_limit(limit: float, margin: float, reached: Mapping[str, Score]) -> Iterator[str]:
    best = max(reached, key=lambda title: reached[title].interval[0], default=None)
    if best is not None and reached[best].interval[0] > limit + margin:
        yield f"{best} reads {reached[best].fidelity:.3f} of the shots right, more than the twin holds possible"


def _on_noise(readings: _Readings, twin: Twin) -> Iterator[str]:
    for state in np.unique(readings.labels):
        powers = readings.powers[readings.labels == state]
        by_chance = 1 / twin.fit_record.counts.min() + _POWER_SIGMAS / (len(twin.whitener) * len(powers)) ** 0.5
        if abs(np.log(ratio := np.median(powers))) > _POWER + by_chance:
            yield f"the noise of state {twin.states[state]} has {ratio:.2f} times the power that it expects"


def _on_traces(readings: _Readings, twin: Twin) -> Iterator[str]:
    resonator = twin.device_model.resonator
    prepared = slice(len(twin.states))
    unexplained = resonator.own_parts[prepared].var(axis=0).sum() / resonator.steady[prepared].var(axis=0).sum()
    if (misfit := max(readings.misfits.mean(), unexplained) ** 0.5) > _MISFIT:
        yield f"no resonator gives the mean traces: {misfit:.0%} of their difference is left over"


def _on_leads(readings: _Readings, own: Score, rivals: Mapping[str, Score]) -> Iterator[str]:
    leads = {_DISCRIMINANT: readings.estimate(readings.is_right_by_discriminant.astype(int) - readings.is_right)}
    leads |= {title: Estimate(*score.lead_over(own)) for title, score in rivals.items()}
    best = max(leads, key=lambda title: leads[title].value - leads[title].margin)
    if leads[best].value - leads[best].margin > _CLEAR_LEAD:
        yield f"{best} reads {100 * leads[best].value:.1f} % more of the same shots right"


def _mean_misfit(residuals: np.ndarray, labels: np.ndarray, twin: Twin) -> float:
    size = residuals[0].size
    excesses = [0.0]
    for state in np.unique(labels):
        own = residuals[labels == state]
        by_chance = (size + _MISFIT_SIGMAS * (2 * size) ** 0.5) / len(own) + _TRACE_FREEDOM / twin.fit_record.counts[
            state
        ]
        excesses.append((own.mean(axis=0) ** 2).sum() - by_chance)
    distance = torch.pdist(twin.means[: len(twin.states)]).square().mean().clamp(min=torch.finfo().tiny)
    return float(max(excesses) / float(distance))
