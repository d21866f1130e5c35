"""Expectation and maximisation for a `DeviceModel`. The hidden variable is the path that each shot's level took.

The E step gives each shot's posterior over the paths. The M step updates the chain, the noise and the resonator in
turn, each in a module of its own. It takes a Newton step where there is no closed form, and chooses the noise's form
afresh, so an iteration may lower the likelihood a little.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kerr_readout.twin.chain import Chain, Ladder, update_chain
from kerr_readout.twin.device import DeviceModel, PathTraces
from kerr_readout.twin.noise import Residuals, update_noise
from kerr_readout.twin.resonator_update import Evidence, update_resonator

# The chain's own EM is cheap while the traces are held, and slow to converge, so it runs this often in each M step.
_CHAIN_ITERATIONS = 10
_RESONATOR_STEPS = 2
# No path is ruled out, and one that less of a shot than this takes is left out of the sums.
_LEAST_PRIOR = 1e-12
_LEAST_COUNT = 1e-4
# A level that no shot visits in some bin still has this precision there.
_LEAST_PRECISION = 1e-6
# The fit has converged when two iterations in a row change the log-likelihood by less than this, plus so much a shot.
_TOLERANCE = 0.5
_TOLERANCE_A_SHOT = 1e-4


@dataclass(frozen=True, eq=False)
class BinnedShots:
    """Each state's shots, (shots, bins · components), in units of one bin's noise."""

    by_state: list[np.ndarray]
    components: int

    @classmethod
    def of(cls, values: np.ndarray, labels: np.ndarray, components: int) -> "BinnedShots":
        return cls([values[labels == state] for state in range(labels.max() + 1)], components)

    @property
    def counts(self) -> np.ndarray:
        return np.array([len(own) for own in self.by_state])

    @property
    def bins(self) -> int:
        return self.by_state[0].shape[1] // self.components

    @cached_property
    def means(self) -> np.ndarray:
        return np.array([own.mean(axis=0) for own in self.by_state])

    @cached_property
    def centred(self) -> list[np.ndarray]:
        """About their state's mean, where single precision is enough."""
        return [(own - mean).astype(np.float32) for own, mean in zip(self.by_state, self.means, strict=True)]

    @cached_property
    def squares(self) -> np.ndarray:
        """Each state's sum of outer products about its mean."""
        return np.array([own.T.astype(float) @ own for own in self.centred])


@dataclass(frozen=True, eq=False)
class Posterior:
    """Over the paths of `model`, for each shot.

    Attributes:
        likelihoods: For each state, of each path over the shot's likeliest: (shots, paths).
        log_scales: For each state, the logarithm of that likeliest, less the shot's own −|x|²/2 once whitened.
        log_constant: What the total log-likelihood holds besides.
        chain: What gives the paths their priors. The M step tries others than the model's.
    """

    model: DeviceModel
    shots: BinnedShots
    likelihoods: list[np.ndarray]
    log_scales: list[np.ndarray]
    log_constant: float
    chain: Chain

    @cached_property
    def priors(self) -> np.ndarray:
        return (self.chain.path_priors(self.model.paths) + _LEAST_PRIOR).astype(np.float32)

    @cached_property
    def marginals(self) -> list[np.ndarray]:
        """Each shot's likelihood given its label, on the scale of `likelihoods`."""
        return [own @ prior for own, prior in zip(self.likelihoods, self.priors, strict=True)]

    @cached_property
    def log_likelihood(self) -> float:
        by_shot = np.log(np.concatenate(self.marginals)) + np.concatenate(self.log_scales)
        return float(by_shot.sum(dtype=float) + self.log_constant)

    @cached_property
    def counts(self) -> np.ndarray:
        """The expected number of each state's shots on each path, (states, paths)."""
        ratios = [(1 / marginal) @ own for marginal, own in zip(self.marginals, self.likelihoods, strict=True)]
        return np.array(ratios, float) * self.priors

    @property
    def jumps(self) -> np.ndarray:
        """The expected number of each transition, (from, to)."""
        return self.model.paths.jumps_by_edge(self.counts.sum(axis=0)).sum(axis=2)

    @property
    def exposure(self) -> np.ndarray:
        """The expected bins spent at each level."""
        return self.counts.sum(axis=0) @ self.model.paths.exposure

    def sums(self) -> np.ndarray:
        """Each state's centred shots, summed by their share in each path: (states, paths, values)."""
        parts = zip(self.likelihoods, self.marginals, self.shots.centred, strict=True)
        return (
            np.array([own.T @ (shots / marginal[:, None]) for own, marginal, shots in parts]) * self.priors[..., None]
        )


@dataclass(frozen=True, eq=False)
class Statistics:
    """All that the noise and the resonator need of a posterior, for the paths that some shot takes.

    Attributes:
        counts: As in `Posterior`.
        sums: As in `Posterior`.
    """

    shots: BinnedShots
    traces: PathTraces
    counts: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, posterior: Posterior) -> "Statistics":
        traces = posterior.model.traces
        is_taken = posterior.counts.sum(axis=0) > _LEAST_COUNT
        is_taken[: traces.resonator.levels] = True
        taken = replace(traces, paths=traces.paths.only(is_taken), fields=traces.fields[is_taken])
        sums = posterior.sums()[:, is_taken].astype(float)
        return cls(posterior.shots, taken, posterior.counts[:, is_taken], sums)

    def residuals(self) -> Residuals:
        shots = self.shots
        means = self.traces.means - shots.means[:, None]
        cross = self.sums.mT @ means
        squares = shots.squares - cross - cross.mT + (means.mT * self.counts[:, None]) @ means
        wanders = np.array([self.traces.unit_wanders(own) for own in self.counts])
        return Residuals(squares / shots.counts[:, None, None], shots.counts, wanders, shots.components)

    def evidence(self, covariance: np.ndarray, with_ring_downs: bool) -> Evidence:
        """What the shots say of the resonator, if this is their noise."""
        resonator = self.traces.resonator
        counts = self.counts.sum(axis=0)
        precision = np.linalg.inv(covariance)
        gaps = self.sums.sum(axis=0) + self.counts.T @ self.shots.means - counts[:, None] * self.traces.means
        pulls = gaps @ precision
        # The gradient is exact. The curvature leaves out that a ring-down starts from the jump-free traces.
        presence = self.traces.presence
        precisions = (presence.mT * counts @ presence) * precision + _LEAST_PRECISION * np.eye(len(precision))
        steps = np.linalg.solve(precisions, self.traces.steady_gradient(pulls)[..., None])[..., 0]
        evidence = Evidence.of_means(resonator.measured(resonator.steady) + steps, precisions, len(self.counts))
        if not with_ring_downs:
            return evidence
        slopes = self.traces.ring_slopes()
        white = (slopes @ np.linalg.cholesky(precision) * np.sqrt(counts)[:, None]).reshape(len(slopes), -1)
        stiffness = white @ white.T
        pull = slopes.reshape(len(slopes), -1) @ pulls.ravel() + stiffness @ resonator.response.vector
        return replace(evidence, pull=pull, stiffness=stiffness)


class FreeParameters(NamedTuple):
    """What an M step may change. Early iterations hold back what could stand in for jumps that are not yet known."""

    response: bool = True
    slow_noise: bool = True


class Convergence(NamedTuple):
    """How a fit ended.

    Attributes:
        log_likelihoods: Of the training shots, before the first of its last iterations and after each.
        converged: Whether they had stopped changing.
    """

    log_likelihoods: tuple[float, ...]
    converged: bool


class Fit(NamedTuple):
    posterior: Posterior
    ladder: Ladder
    convergence: Convergence

    @property
    def model(self) -> DeviceModel:
        return self.posterior.model


def e_step(model: DeviceModel, shots: BinnedShots) -> Posterior:
    likelihoods = []
    log_scales = []
    log_constant = shots.counts.sum() * np.log(np.diag(model.noise.whitener)).sum()
    for values in shots.by_state:
        white = model.whiten(values)
        relative, largest = model.templates.relative_likelihoods(white)
        likelihoods.append(relative.numpy())
        log_scales.append(largest.numpy())
        log_constant -= np.square(white.numpy()).sum(dtype=float) / 2
    return Posterior(model, shots, likelihoods, log_scales, log_constant, model.chain)


def m_step(posterior: Posterior, ladder: Ladder, freedom: FreeParameters) -> DeviceModel:
    model = posterior.model
    posterior = with_best_chain(posterior, ladder)
    statistics = Statistics.of(posterior)
    residuals = statistics.residuals()
    noise = update_noise(model.noise, residuals, freedom.slow_noise)
    evidence = statistics.evidence(noise.with_wander(residuals.wander), with_ring_downs=freedom.response)
    steps = _RESONATOR_STEPS if freedom.response else 1
    resonator = update_resonator(model.resonator, evidence, steps, adapt=freedom.response).resonator
    return DeviceModel(posterior.chain, resonator, noise)


def with_best_chain(posterior: Posterior, ladder: Ladder) -> Posterior:
    for _ in range(_CHAIN_ITERATIONS):
        chain = update_chain(posterior.chain, ladder, posterior.model.paths, posterior.counts)
        posterior = replace(posterior, chain=chain)
    return posterior


def run_em(posterior: Posterior, ladder: Ladder, most_iterations: int, freedom: FreeParameters | None = None) -> Fit:
    """Iterations of an M step and an E step, until the log-likelihood stops changing."""
    tolerance = _TOLERANCE + _TOLERANCE_A_SHOT * posterior.shots.counts.sum()
    history = [posterior.log_likelihood]
    converged = False
    while len(history) <= most_iterations and not converged:
        posterior = e_step(m_step(posterior, ladder, freedom or FreeParameters()), posterior.shots)
        history.append(posterior.log_likelihood)
        last_changes = abs(np.diff(history[-3:]))
        converged = len(last_changes) == 2 and bool(last_changes.max() < tolerance)
    return Fit(posterior, ladder, Convergence(tuple(history), converged))
