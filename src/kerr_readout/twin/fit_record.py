"""What a twin keeps of its fit besides the model, and the doubts that follow from what the model leaves over."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special
import torch

from kerr_readout.methods.baselines.filters import shrunk_covariance
from kerr_readout.methods.contract import State
from kerr_readout.methods.fidelity import Estimate
from kerr_readout.methods.odds import Folds
from kerr_readout.twin.chain import unprepared_names
from kerr_readout.twin.device import DeviceModel
from kerr_readout.twin.em import BinnedShots, Convergence, Fit

# The share of ordinary shots that each of the two tests of a residual may call stray. A twin that knows of leaked
# levels has a far sharper test for those, and spends most of its false alarms on that.
_STRAY_ALARMS = 1.5e-3
_STRAY_ALARMS_BESIDE_LEAKS = 2e-4
_LEAK_ALARMS = 3.7e-3
# However few false alarms that gives, a shot needs this probability of a leak to be called leaked.
_LEAST_LEAK_CHANCE = 0.02
_SLOW_MODES = 3
# The noise and the traces are themselves known only so well: a residual may be this much larger, or more.
_SLACK = 1.05
_SLACK_SHOTS = 2
# A path that spends less than this share of the record at prepared levels is no shot of a prepared state.
_LEAST_PREPARED_SHARE = 0.15
_MOST_UNUSUAL = 0.1
_THRESHOLD_SHOTS = 30_000
_SHOTS_AT_ONCE = 2000

# The discriminant's possible shares in the twin's logits. A twin's own are bounded, so a small share already counts.
_SHARES = (0.2, 0.5, 1.0)
# A blend must lead by this many of its 95 % margins, since the best of several has had several chances.
_LEAD_IN_MARGINS = 1.25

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


class Thresholds(NamedTuple):
    """`stray_alarms` as above, and the probability beyond which a shot is said to end at a leaked level."""

    stray_alarms: float = _STRAY_ALARMS
    leak: float = 1.0


def is_stray(residuals: np.ndarray, fewest_shots: int, alarms: float = _STRAY_ALARMS) -> np.ndarray:
    """Whether a whitened residual is too large for noise: as a whole, or in its slowest modes, where a level shows."""
    slow = scipy.fft.dct(residuals, axis=1, norm="ortho")[:, :_SLOW_MODES]
    slack = _SLACK + _SLACK_SHOTS / fewest_shots

    def is_too_large(part: np.ndarray) -> np.ndarray:
        return (part**2).sum(axis=(1, 2)) > slack * scipy.special.chdtri(part[0].size, alarms)

    return is_too_large(residuals) | is_too_large(slow)


def fits_most(model: DeviceModel, values: np.ndarray, fewest_shots: int) -> bool:
    """Whether few of these shots are unusual."""
    values = values[:: -(-len(values) // _SHOTS_AT_ONCE)]
    likeliest = (model.likelihoods(values) * model.priors.mean(axis=0)).argmax(axis=1)
    return bool(is_unusual(model, model.residuals(values, likeliest), likeliest, fewest_shots).mean() < _MOST_UNUSUAL)


def is_unusual(
    model: DeviceModel, residuals: np.ndarray, paths: np.ndarray, fewest_shots: int, alarms: float = _STRAY_ALARMS
) -> np.ndarray:
    """Whether each shot strays from its path, or that path is hardly ever at a prepared level."""
    is_elsewhere = model.paths.exposure[:, : model.states].sum(axis=1) < _LEAST_PREPARED_SHARE * model.paths.bins
    return is_stray(residuals, fewest_shots, alarms) | is_elsewhere[paths]


def is_leaked(model: DeviceModel, rungs: np.ndarray) -> np.ndarray:
    """For each level, whether it lies above the prepared ones."""
    return rungs > rungs[: model.states].max()


def thresholds_of(model: DeviceModel, rungs: np.ndarray) -> Thresholds:
    """From the model's own shots that do not end at a leaked level."""
    if not (leaked := is_leaked(model, rungs)[model.paths.last]).any():
        return Thresholds()
    priors = model.priors.mean(axis=0).astype(np.float32)
    random = np.random.default_rng(0)
    chances = []
    for _ in range(_THRESHOLD_SHOTS // _SHOTS_AT_ONCE):
        drawn = model.draw(np.arange(_SHOTS_AT_ONCE) % model.states, random)
        likelihoods = model.likelihoods(drawn.values[~leaked[drawn.paths]])
        chances.append(likelihoods @ (priors * leaked) / (likelihoods @ priors))
    threshold = float(np.quantile(np.concatenate(chances), 1 - _LEAK_ALARMS))
    return Thresholds(_STRAY_ALARMS_BESIDE_LEAKS, max(threshold, _LEAST_LEAK_CHANCE))


class Discriminant(NamedTuple):
    weights: np.ndarray  # (values, states)
    offsets: np.ndarray

    @classmethod
    def of(cls, shots: BinnedShots) -> "Discriminant":
        centre = shots.means.mean(axis=0)
        covariance = shrunk_covariance(np.concatenate(shots.centred).astype(float))
        weights = np.linalg.solve(covariance, (shots.means - centre).T)
        return cls(weights, -np.vecdot((shots.means + centre) / 2, weights.T))

    def logits(self, values: np.ndarray) -> np.ndarray:
        return values @ self.weights + self.offsets


def blended(trial: Folds, is_sound: bool) -> tuple[float, Folds]:
    """The discriminant's share, and the trial of that blend. `trial` has the model's times, and then its own logits.

    The share is zero unless a blend reads more of the shots right, by more than chance would give. Beside a model
    that is not sound, it is the blend that gets the benefit of the doubt.
    """
    own, linear = np.moveaxis(trial.logits[:, -2:], 1, 0)
    burden = _LEAD_IN_MARGINS if is_sound else -_LEAD_IN_MARGINS

    def logits_at(share: float) -> np.ndarray:
        return (1 - share) * own + share * linear

    def merit(share: float) -> float:
        is_right, was_right = (logits_at(each).argmax(axis=1) == trial.labels for each in (share, 0))
        lead = Estimate.of(is_right.astype(int) - was_right, trial.labels)
        return lead.value - burden * lead.margin

    best = max(_SHARES, key=merit)
    share = best if merit(best) > 0 else 0.0
    return share, trial._replace(logits=np.concatenate([trial.logits[:, :-2], logits_at(share)[:, None]], axis=1))


@dataclass(frozen=True, eq=False)
class FitRecord:
    """A twin from a model of format 4 or earlier has no `convergence` and no `discriminant`.

    Attributes:
        counts: Each state's shots.
        rungs: Each level's height. Leaked levels lie above the prepared ones.
        unprepared: The names of the levels that were never prepared.
        jumps: The expected number of each transition in those shots, (from, to).
        exposure: The expected bins that they spent at each level.
        thresholds: Beyond which a shot is unusual, or leaked.
        discriminant: Of the same shots.
        linear_share: Its share in the twin's logits.
        doubts: What a run's check-up found against the twin; or, outside a run, what its training shots showed.
            None for a twin from a model of format 6 or earlier.
    """

    counts: np.ndarray
    rungs: np.ndarray
    unprepared: list[str]
    jumps: np.ndarray
    exposure: np.ndarray
    thresholds: Thresholds
    convergence: Convergence | None
    discriminant: Discriminant | None
    linear_share: float
    doubts: list[str] | None = None

    @classmethod
    def of(cls, fit: Fit, states: tuple[str, ...], linear_share: float) -> "FitRecord":
        posterior = fit.posterior
        shifts = fit.model.resonator.response.shifts
        rungs = fit.ladder.all_rungs
        return cls(
            posterior.shots.counts,
            rungs,
            unprepared_names(states, rungs, shifts),
            posterior.jumps,
            posterior.exposure,
            thresholds_of(fit.model, rungs),
            fit.convergence,
            Discriminant.of(posterior.shots),
            linear_share,
        )

    @classmethod
    def from_state(cls, state: State) -> "FitRecord":
        record = state["convergence"]
        typed: State = {
            "thresholds": Thresholds(*state["thresholds"]),
            "convergence": record and Convergence(tuple(record[0]), record[1]),
            "discriminant": state["discriminant"] and Discriminant(**state["discriminant"]),
        }
        return cls(**state | typed)

    def deviation_of(self, error: float) -> float:
        """The standard error of a share of misread shots that was counted among the training shots."""
        trained = self.counts.sum()
        return float(((error + 1 / trained) / trained) ** 0.5)

    def get_state(self) -> State:
        return vars(self) | {"discriminant": self.discriminant and self.discriminant._asdict()}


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
