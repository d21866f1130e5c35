"""Linear filters, each followed by a choice of the nearest state."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
import scipy.fft
import scipy.linalg

from kerr_readout.data.records import Records, Relabel, bin_samples
from kerr_readout.errors import InputError, NotApplicableError
from kerr_readout.methods.checks.guard import Guard
from kerr_readout.methods.checks.new_shots import reference_of
from kerr_readout.methods.classifier import Classifier, fit_prepared
from kerr_readout.methods.contract import Provenance, State
from kerr_readout.methods.fidelity import choose_readout, confidence_scale
from kerr_readout.methods.frontend import Frontend
from kerr_readout.methods.odds import Folds, OddsCurve, cross_validated
from kerr_readout.methods.preparation import Prepared
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.simulate.system import System, require_system

# Cosine modes are pooled in bands this wide in the log of their frequency.
_BAND_WIDTH = 0.3
# A band is kept if its power is this many standard deviations above the noise's.
_BAND_SIGMAS = 3
# With no signal found at all, this much of the lowest band is left, which makes a boxcar.
_LEAST_GAIN = 0.1

_FOLDS = 5
# The shares of the record that an integration window may skip, while the resonator fills.
_SKIPPED_SHARES = (0, 0.125, 0.25, 0.5)
# More bins than this would make a covariance that a few hundred shots cannot estimate.
_MOST_WHITENED_BINS = 100


def smoothed_means(train: Records) -> tuple[np.ndarray, np.ndarray]:
    """What the states' mean traces share, and each one's own part with its noisy cosine modes shrunk away."""
    means = train.state_means()
    modes = scipy.fft.dct(means - means.mean(axis=0), axis=1, norm="ortho")
    power = (modes**2).sum(axis=(0, 2)) / (len(means) - 1)
    if len(train) > len(means):
        residuals = scipy.fft.dct(train.traces - means[train.labels], axis=1, norm="ortho")
        noise = (residuals**2).sum(axis=(0, 2)) / (len(train) - len(means)) * np.mean(1 / train.counts)
    else:
        noise = np.full_like(power, power[len(power) // 2 :].mean())
    # Wiener gains, with the powers pooled over bands that widen with frequency.
    band = np.unique(np.log(np.arange(len(power)) + 1.0) // _BAND_WIDTH, return_inverse=True)[1]
    ratio = np.bincount(band, noise) / (np.bincount(band, power) + 1e-300)
    gain = np.where(ratio < 1 / (1 + _BAND_SIGMAS / np.sqrt(np.bincount(band) * (len(means) - 1))), 1 - ratio, 0)
    gain[0] = max(gain[0], _LEAST_GAIN)
    return means.mean(axis=0), scipy.fft.idct(modes * gain[band, None], axis=1, norm="ortho")


def shrunk_covariance(residuals: np.ndarray) -> np.ndarray:
    """The Ledoit–Wolf estimate for centred rows. It is positive definite with fewer rows than columns."""
    from sklearn.covariance import ledoit_wolf_shrinkage  # slow to import

    rows, size = residuals.shape
    sample = residuals.T @ residuals / rows
    if not (level := np.trace(sample) / size) > 1e-20:
        return np.eye(size)
    # With two shots a state the estimated shrinkage can vanish, hence the floor.
    shrinkage = np.clip(ledoit_wolf_shrinkage(residuals, assume_centered=True), 1 / rows, 1)
    return (1 - shrinkage) * sample + shrinkage * level * np.eye(size)


@dataclass(frozen=True, eq=False)
class Rule:
    """What a filter learns. `bins` are those read by each of its times."""

    bins: np.ndarray

    def scores(self, traces: np.ndarray) -> np.ndarray:
        """(shots, times, states), with differences that are affine in the traces."""
        raise NotImplementedError


Learner = Callable[[Records], Rule]


class _Candidate(NamedTuple):
    """How a learner's rules did on held-out shots at their best time."""

    learn: Learner
    quality: float
    time: float
    readout_index: int
    trial: Folds


def _cross_validate(learn: Learner, train: Records) -> _Candidate:
    bins = np.zeros(0, int)

    def read(kept: np.ndarray, held: np.ndarray) -> np.ndarray:
        nonlocal bins
        rule = learn(train[kept])
        bins = rule.bins
        return rule.scores(train.traces[held])

    if train.counts.min() > 1:
        trial = cross_validated(train.labels, _FOLDS, read)
    else:
        rows = np.arange(len(train))
        trial = Folds(rows, train.labels, read(rows, rows))
    index, quality = choose_readout(trial.logits, trial.labels)
    return _Candidate(learn, quality, bins[index] * train.dt, index, trial)


def _as_two_sparser_shots(train: Records) -> Records:
    """A lone shot cannot be held out, but its even and odd samples carry the same signal and other noise."""
    halves = [train.traces[:, first : train.samples // 2 * 2 : 2] for first in (0, 1)]
    return Records.concatenate([replace(train, traces=half, dt=2 * train.dt) for half in halves])


class Filter(Classifier):
    """A filter whose readout time and confidence are cross-validated: its templates hold its shots' own noise."""

    rule_type: ClassVar[type[Rule]]
    rule: Rule
    confidence: float

    def _learners(self) -> list[Learner]:
        """The ways to learn its rule, among which held-out shots choose."""
        raise NotImplementedError

    def _fit(self, prepared: Prepared) -> None:
        train = prepared.conditioned()
        can_halve = train.counts.min() == 1 and train.samples > 1
        shots = _as_two_sparser_shots(train) if can_halve else train
        best = max((_cross_validate(learn, shots) for learn in self._learners()), key=lambda each: each.quality)
        self.rule = best.learn(train)
        trial = best.trial
        self.confidence = confidence_scale(trial.at(best.readout_index).logits, trial.labels)
        # Both halves of a shot have that shot's row.
        self.odds = OddsCurve.fit(
            Folds(trial.rows % len(train), trial.labels, trial.logits * self.confidence), best.readout_index
        )
        self.ends = self.frontend.ends(self.samples)[self.rule.bins - 1]
        self.readout_index = int(abs(self.rule.bins * train.dt - best.time).argmin())

    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        return self.rule.scores(conditioned) * self.confidence

    @property
    def multiplications(self) -> int:
        """With the front end folded into one set of weights for each state but one."""
        used = self.calibration.readout_end - self.frontend.start
        return used * self.channels * (len(self.states) - 1)

    def get_state(self) -> State:
        return {"own": vars(self.rule) | {"confidence": self.confidence}}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls()._with_state(state["own"])

    def _with_state(self, own: State) -> Self:
        self.rule = self.rule_type(**{field.name: own[field.name] for field in fields(self.rule_type)})
        self.confidence = own["confidence"]
        return self


@dataclass(frozen=True, eq=False)
class _NearestIntegral(Rule):
    kernel: np.ndarray
    centres: np.ndarray

    def scores(self, traces: np.ndarray) -> np.ndarray:
        filtered = _integral(traces, self.kernel)
        gaps = filtered - self.centres[:, None].astype(filtered.dtype)
        return -np.einsum("zstc,zstc->zst", gaps, gaps).transpose(1, 2, 0)


def _integral(traces: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return np.cumsum(traces * kernel, axis=1)


class Boxcar(Filter):
    """Integrates the signal up to the readout time, and takes the state whose mean integral is nearest.

        y(t) = ∫ J dt        state = argmin_z |y(t) − ⟨y(t)⟩_z|

    Examples:
        >>> round(kr.score(kr.Boxcar().fit(train), test).fidelity, 2)
        0.95
    """

    rule_type = _NearestIntegral
    needs_traces: ClassVar[bool] = False
    rule: _NearestIntegral

    def _learners(self) -> list[Learner]:
        return [self._learn]

    def _learn(self, train: Records) -> Rule:
        means = self._means(train)
        kernel = self._kernel(means).astype(np.float32)
        return _NearestIntegral(np.arange(1, train.samples + 1), kernel, _integral(means, kernel))

    def _means(self, train: Records) -> np.ndarray:
        return train.state_means()

    def _kernel(self, means: np.ndarray) -> np.ndarray:
        return np.ones(means.shape[1:])

    def filtered(self, traces: np.ndarray) -> np.ndarray:
        """y at each sample, in units of the sample spacing."""
        return _integral(traces, self.rule.kernel)

    @property
    def centres(self) -> np.ndarray:
        """Each state's mean y."""
        return self.rule.centres


class MatchedFilter(Boxcar):
    """The paper's filter. It weighs the signal by the mean size of the states' mean traces, and takes the nearest.

        y(t) = ∫ u J dt        u(t) = mean over z of |⟨J(t)⟩_z|

    Examples:
        >>> round(kr.score(kr.MatchedFilter().fit(train), test).fidelity, 2)
        0.95
    """

    needs_traces = True

    def _kernel(self, means: np.ndarray) -> np.ndarray:
        return abs(means).mean(axis=0)


class AnalyticFilter(MatchedFilter):
    """The paper's filter, with the states' mean traces from a `System`'s equations and not from shots.

    Examples:
        >>> round(kr.score(kr.AnalyticFilter(kr.System()).fit(train), test).fidelity, 2)
        0.95

    Args:
        system: The system that made the shots.
    """

    def __init__(self, system: System | None) -> None:
        self.system = system

    @classmethod
    def of_simulator(cls, simulator: Simulator, prepared: Prepared, relabel: Relabel | None) -> Self:
        if relabel:
            raise NotApplicableError("It tells basis states apart, and nothing else.")
        return fit_prepared(cls(simulator.qubit_system), prepared)

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(system=None)._with_state(state["own"])

    def _known_system(self) -> System:
        if self.system is None:
            raise InputError("A stored analytic filter does not keep its system. Fit a new AnalyticFilter(system).")
        return require_system(self.system)

    def _fit(self, prepared: Prepared) -> None:
        shots = prepared.raw
        system = self._known_system()
        if (len(shots.states), shots.channels) != (len(system.states), len(system.quadratures)):
            raise InputError("These shots are not of this system: their states or channels differ from its own.")
        # The model gives the currents in their own units, so nothing is calibrated.
        self.frontend = Frontend.identity(shots.channels, shots.dt)
        super()._fit(replace(prepared, frontend=self.frontend))

    def _means(self, train: Records) -> np.ndarray:
        system = self._known_system().on_record(train.samples, train.dt)
        return system.mean_current(system.pointer_states((np.arange(train.samples) + 0.5) * train.dt))


def template_scores(traces: np.ndarray, templates: np.ndarray) -> np.ndarray:
    """The running log-likelihood of each template in white noise, up to a constant and a scale."""
    templates = templates.astype(traces.dtype)
    evidence = np.einsum("stc,ztc->zst", traces, templates) - (templates**2).sum(axis=2)[:, None] / 2
    return np.cumsum(evidence, axis=2, out=evidence).transpose(1, 2, 0)


@dataclass(frozen=True, eq=False)
class _MeanTemplates(Rule):
    common: np.ndarray
    templates: np.ndarray

    @classmethod
    def learn(cls, train: Records) -> Self:
        return cls(np.arange(1, train.samples + 1), *smoothed_means(train))

    def scores(self, traces: np.ndarray) -> np.ndarray:
        return template_scores(traces - self.common.astype(traces.dtype), self.templates)


class PerStateFilter(Filter):
    """A matched filter for each state's smoothed mean trace. It is optimal in white noise if no qubit jumps.

        score_z(t) = ∫ (J s_z − s_z²/2) dt

    Examples:
        >>> round(kr.score(kr.PerStateFilter().fit(train), test).fidelity, 2)
        0.95
    """

    rule_type = _MeanTemplates

    def _learners(self) -> list[Learner]:
        return [_MeanTemplates.learn]

    @classmethod
    def of_means(cls, prepared: Prepared) -> Self:
        """From mean traces, which give the weights. They cannot say how noisy a shot is, nor when it is best read."""
        means = prepared.raw
        method = cls()._with_state(vars(_MeanTemplates.learn(prepared.conditioned())) | {"confidence": 1.0})
        method.calibration = replace(
            prepared.calibration().made_from(Provenance(mean_traces=len(means))),
            guard=Guard.passing_all(means.state_means().mean(axis=0)),
            reference=reference_of(means, prepared.calibration()),
        )
        return method


def _running_points(traces: np.ndarray, start: int) -> np.ndarray:
    return np.cumsum(traces[:, start:], axis=1, dtype=float)


@dataclass(frozen=True, eq=False)
class _PointDiscriminant(Rule):
    start: int
    weights: np.ndarray
    offsets: np.ndarray

    @classmethod
    def learn(cls, train: Records, skipped: float) -> Self:
        start = int(skipped * train.samples)
        centres = _running_points(train.state_means(), start)
        residuals = (_running_points(train.traces, start) - centres[train.labels]).transpose(1, 0, 2)
        covariance = residuals.mT @ residuals
        # One pseudo-shot of round noise per channel keeps the covariance invertible with few shots.
        scale = np.trace(covariance, axis1=1, axis2=2)[:, None, None]
        covariance += np.where(scale > 1e-9 * scale.max(), scale / len(train), 1) * np.eye(train.channels)
        weights = np.linalg.solve(covariance, centres.transpose(1, 2, 0))
        offsets = -0.5 * np.einsum("ztc,tcz->tz", centres, weights)
        return cls(np.arange(start + 1, train.samples + 1), start, weights, offsets)

    def scores(self, traces: np.ndarray) -> np.ndarray:
        by_time = _running_points(traces, self.start).transpose(1, 0, 2)
        return (by_time @ self.weights).transpose(1, 0, 2) + self.offsets


class IQDiscriminant(Filter):
    """A linear discriminant on the point integrated over a window, whose start is cross-validated too.

        score_z = μ_zᵀ Σ⁻¹ (y − μ_z/2)        y = ∫ J dt, as (I, Q)

    Examples:
        >>> round(kr.score(kr.IQDiscriminant().fit(train), test).fidelity, 2)
        0.95
    """

    rule_type = _PointDiscriminant
    needs_traces = False

    @classmethod
    def of_point_weights(cls, weights: np.ndarray, offsets: np.ndarray) -> Self:
        """For points whose scores are point · weights + offsets. The caller gives it a calibration."""
        rule = _PointDiscriminant(np.array([1]), 0, weights[None], offsets[None])
        return cls()._with_state(vars(rule) | {"confidence": 1.0})

    def _learners(self) -> list[Learner]:
        shares = _SKIPPED_SHARES if self.samples > 1 else _SKIPPED_SHARES[:1]
        return [partial(_PointDiscriminant.learn, skipped=share) for share in shares]


def _whitened(traces: np.ndarray, width: int, factor: np.ndarray) -> np.ndarray:
    binned = bin_samples(traces, width)
    white = scipy.linalg.solve_triangular(factor, binned.reshape(len(binned), -1).T, lower=True)
    return white.T.reshape(binned.shape)


@dataclass(frozen=True, eq=False)
class _WhitenedTemplates(Rule):
    width: int
    factor: np.ndarray
    common: np.ndarray
    templates: np.ndarray

    @classmethod
    def learn(cls, train: Records) -> Self:
        width = -(-train.samples // _MOST_WHITENED_BINS)
        binned = bin_samples(train.traces, width)
        residuals = binned - bin_samples(train.state_means(), width)[train.labels]
        factor = np.linalg.cholesky(shrunk_covariance(residuals.reshape(len(train), -1)))
        common, own = smoothed_means(train)
        return cls(width * np.arange(1, binned.shape[1] + 1), width, factor, common, _whitened(own, width, factor))

    def scores(self, traces: np.ndarray) -> np.ndarray:
        white = _whitened(traces - self.common.astype(traces.dtype), self.width, self.factor)
        return template_scores(white, self.templates)


class ShrinkageDiscriminant(Filter):
    """A linear discriminant on the whole trace, in at most 100 bins, for noise of any colour.

        score_z = μ_zᵀ Σ⁻¹ (J − μ_z/2)        Σ: the Ledoit–Wolf covariance of the bins

    Whitening by the covariance's Cholesky factor is causal, so one solve gives every readout time.

    Examples:
        >>> round(kr.score(kr.ShrinkageDiscriminant().fit(train), test).fidelity, 2)
        0.96
    """

    rule_type = _WhitenedTemplates

    def _learners(self) -> list[Learner]:
        return [_WhitenedTemplates.learn]


@dataclass(frozen=True, eq=False)
class _Weights(Rule):
    weights: np.ndarray  # (bins, components, states)
    offsets: np.ndarray

    def scores(self, traces: np.ndarray) -> np.ndarray:
        """It has one time, the record's end."""
        return (np.tensordot(traces, self.weights.astype(traces.dtype), 2) + self.offsets)[:, None]


class WeightedFilter(Filter):
    """One weight for each bin, component and state. A subclass finds them."""

    rule_type = _Weights

    def adopt(self, logits: Callable[[np.ndarray], np.ndarray], shots: Records) -> None:
        """Read as this affine map of the front end's output does. These shots, behind it, calibrate the odds."""
        shape = shots.traces.shape[1:]
        size = shots.traces[0].size
        offsets = logits(np.zeros((1, *shape), np.float32))[0]
        weights = logits(np.eye(size, dtype=np.float32).reshape(size, *shape)) - offsets
        self.rule = _Weights(np.array([shots.samples]), weights.reshape(*shape, -1), offsets)
        scores = self.rule.scores(shots.traces)
        self.confidence = confidence_scale(scores[:, 0], shots.labels)
        worth = self.calibration.provenance.train_shots
        self.odds = OddsCurve.of_other_shots(shots.labels, scores * self.confidence, 0, worth)
        self.ends = self.frontend.ends(self.samples)[-1:]
        self.readout_index = 0
