"""The M step of the resonator: Gauss–Newton on its parameters, then MacKay's update of their prior variances."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kerr_readout.twin.resonator import LEAST_VARIANCE, Resonator, ResponseIndex


class Normal(NamedTuple):
    centre: float
    spread: float


# A lab records for some multiple of the time that its resonator takes to fill: κ times the record is about this.
USUAL_RINGING = 14.0
_LOG_KAPPA_SPREAD = 1.2
# Most Purcell filters are far wider than their resonator, but the fastest readouts have them about alike.
LOG_FILTER_RATIO = Normal(np.log(0.05), 1.5)
# The tone lies within the filter's band.
_FILTER_OFFSET = Normal(0, 0.5)
# The drive's edges are mostly sharper than a bin.
LOG_RISE = Normal(np.log(0.15), 1.5)
# A narrow amplifier slows them by its noise's correlation time. Without that, it could swap poles with the resonator.
_AMPLIFIER_TIME_SPREAD = 0.3
# What slows them is often the amplifier, which then smears a jump about as much.
_LOG_BLUR_SPREAD = 1.0
# c is 0 or −1 in the usual setups, and something between in a hanger.
_THROUGH = Normal(0, 1.4)
# The quadratures have the same gain, unless the noise or the channels' scales suggest otherwise.
_SQUEEZE_SPREADS = {False: 0.005, True: 0.5}
# In κ. A readout is designed with its prepared states near the tone, and says nothing of where other levels lie.
_PREPARED_SHIFT_SPREAD = 1.5
_UNPREPARED_SHIFT_SPREAD = 4.0

# A step of the drive survives only if it is about this many squared standard errors tall.
_SPARSITY = 2.0
# A step too small to stand out keeps this share of the usual variance: a smooth pulse is many such steps.
_SMALL_STEP_SHARE = 1e-3
# No resonator is exactly linear, so these parts keep at least this share of the variance between the levels.
_LEAST_OWN_SHARE = 2e-4
_LEAST_BACKGROUND_SHARE = 1e-4

# The traces are far from linear in the response, so one step changes each parameter by at most this: a shift in κ.
_LONGEST_STEP = 0.4
_LONGEST_STEP_IN_WEAK_LOGS = 1.0
_STEP_SHARES = (1, 0.4, 0.15, 0.05)
# κ stays within what a record can resolve: ringing for two records, and for a fraction of a bin.
_SLOWEST_RINGING = 0.5
_FASTEST_KAPPA = 8.0
_JITTER = 1e-12


@dataclass(frozen=True, eq=False)
class Evidence:
    """What shots say of the resonator, as a quadratic log-likelihood.

    Attributes:
        means: Each level's trace with the jumps taken out, (levels, values).
        precisions: Of those, (levels, values, values).
        states: How many of the levels were prepared.
        pull: Where the ring-downs after jumps put the response's vector, times `stiffness`.
        stiffness: The precision of that.
    """

    means: np.ndarray
    precisions: np.ndarray
    states: int
    pull: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def of_means(cls, means: np.ndarray, precisions: np.ndarray, states: int) -> "Evidence":
        """With nothing from ring-downs."""
        size = ResponseIndex.SHIFTS + len(means)
        return cls(means, precisions, states, np.zeros(size), np.zeros((size, size)))

    def gaps(self, resonator: Resonator) -> np.ndarray:
        return self.means - resonator.measured(resonator.steady)

    def misfit(self, resonator: Resonator) -> float:
        """The χ² of the means."""
        gaps = self.gaps(resonator)
        return float((gaps[:, None] @ self.precisions @ gaps[..., None]).sum())


class FittedResonator(NamedTuple):
    """`log_evidence` is how well it explains the evidence with its parameters integrated out, by Laplace's method."""

    resonator: Resonator
    log_evidence: float


def prior_of(resonator: Resonator, states: int) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the precision of each of the resonator's `parameters`."""
    squeeze = Normal(0, _SQUEEZE_SPREADS[resonator.may_squeeze])
    kappa = resonator.response.kappa
    priors = [
        Normal(np.log(USUAL_RINGING / resonator.bins), _LOG_KAPPA_SPREAD),
        LOG_FILTER_RATIO,
        _FILTER_OFFSET,
        Normal(np.log(resonator.amplifier_time), _AMPLIFIER_TIME_SPREAD) if resonator.amplifier_time else LOG_RISE,
        *[_THROUGH] * 2,
        *[squeeze] * 2,
        Normal(np.log(resonator.response.rise), _LOG_BLUR_SPREAD),
        *[Normal(0, _PREPARED_SHIFT_SPREAD * kappa)] * states,
        *[Normal(0, _UNPREPARED_SHIFT_SPREAD * kappa)] * (resonator.levels - states),
    ]
    centres, spreads = np.transpose(priors)
    variances = np.tile(resonator.variances[resonator.active], 2)
    return np.pad(centres, (0, len(variances))), 1 / np.concatenate([spreads**2, variances])


def update_resonator(resonator: Resonator, evidence: Evidence, steps: int, adapt: bool = True) -> FittedResonator:
    """With `adapt`, each step is followed by an update of the amounts' prior variances."""
    log_evidence = -np.inf
    for _ in range(steps):
        resonator, log_evidence, determined = _gauss_newton_step(resonator, evidence)
        if adapt:
            resonator = _update_variances(resonator, determined)
    return FittedResonator(resonator, log_evidence)


def _gauss_newton_step(resonator: Resonator, evidence: Evidence) -> tuple[Resonator, float, np.ndarray]:
    """The new resonator, its log-evidence, and how far the shots rather than the prior fix each parameter, 0 to 1."""
    centre, precision = prior_of(resonator, evidence.states)
    response = slice(len(evidence.pull))

    def loss_of(trial: Resonator) -> float:
        vector = trial.response.vector
        ring_downs = vector @ (evidence.stiffness @ vector - 2 * evidence.pull)
        return evidence.misfit(trial) + ring_downs + precision @ (trial.parameters - centre) ** 2

    jacobian = resonator.jacobian()
    weighted = (evidence.precisions @ jacobian).reshape(-1, len(centre))
    curvature = jacobian.reshape(weighted.shape).T @ weighted + np.diag(precision)
    curvature[response, response] += evidence.stiffness
    gradient = evidence.gaps(resonator).ravel() @ weighted - precision * (resonator.parameters - centre)
    gradient[response] += evidence.pull - evidence.stiffness @ resonator.response.vector

    root = _inverse_root(curvature)
    # The amounts are integrated out, not maximised over. Otherwise a response that needs a smaller drive would always
    # seem better, and c would run away. This is the gradient of half the log-determinant of their curvature.
    amounts = slice(len(evidence.pull), None)
    covariances = root[amounts, amounts].T @ root[amounts, resonator.drive_places]
    by_jacobian = weighted[:, amounts] @ covariances
    occam = resonator.drive_gradient(by_jacobian.reshape(*jacobian.shape[:2], len(resonator.drive_places)))
    gradient[response] -= occam

    step = _shortened(root.T @ (root @ gradient), resonator)
    loss = loss_of(resonator)
    for share in _STEP_SHARES:
        trial = _moved(resonator, share * step)
        if (trial_loss := loss_of(trial)) + 2 * share * occam @ step[response] < loss:
            resonator = trial
            loss = trial_loss
            break
    log_evidence = -loss / 2 + np.log(np.diag(root)).sum() + np.log(precision).sum() / 2
    determined = np.clip(1 - precision * (root**2).sum(axis=0), _JITTER, 1)
    return resonator, float(log_evidence), determined


def _inverse_root(curvature: np.ndarray) -> np.ndarray:
    """The upper triangular R with RᵀR = curvature⁻¹, whose last block is the same for the curvature's last block."""
    backwards = curvature[::-1, ::-1].copy(order="F")
    # The parameters' scales differ widely, so the jitter is relative to each.
    backwards[np.diag_indices_from(backwards)] *= 1 + _JITTER
    factor = scipy.linalg.cholesky(backwards, lower=True, overwrite_a=True, check_finite=False)
    return scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0][::-1, ::-1].copy(order="F")


def _shortened(step: np.ndarray, resonator: Resonator) -> np.ndarray:
    longest = np.full(len(resonator.response.vector), _LONGEST_STEP)
    longest[[ResponseIndex.LOG_FILTER_RATIO, ResponseIndex.LOG_RISE, ResponseIndex.LOG_BLUR]] = (
        _LONGEST_STEP_IN_WEAK_LOGS
    )
    longest[[ResponseIndex.THROUGH_REAL, ResponseIndex.THROUGH_IMAG]] = np.inf
    longest[ResponseIndex.SHIFTS :] *= resonator.response.kappa
    return step / max(1, (abs(step[: len(longest)]) / longest).max())


def _moved(resonator: Resonator, step: np.ndarray) -> Resonator:
    parameters = resonator.parameters + step
    bounds = np.log([_SLOWEST_RINGING / resonator.bins, _FASTEST_KAPPA])
    parameters[ResponseIndex.LOG_KAPPA] = np.clip(parameters[ResponseIndex.LOG_KAPPA], *bounds)
    return resonator.with_parameters(parameters)


def _update_variances(resonator: Resonator, determined: np.ndarray) -> Resonator:
    """MacKay's rule: a variance is its amounts' power over the number of their parts that the shots determine."""
    counts = np.zeros(len(resonator.amounts))
    counts[resonator.active] = determined[len(resonator.response.vector) :].reshape(2, -1).sum(axis=0)
    powers = abs(resonator.amounts) ** 2
    variances = resonator.variances.copy()

    steps = resonator.drive_steps
    usual_step = powers[steps].sum() / (_SPARSITY * counts[steps].sum() + _JITTER)
    variances[steps] = np.maximum(powers[steps] / (_SPARSITY * counts[steps] + _JITTER), _SMALL_STEP_SHARE * usual_step)

    between_levels = resonator.steady.var(axis=0).mean()
    least_shares = _LEAST_BACKGROUND_SHARE / resonator.bins, _LEAST_OWN_SHARE
    for group, least_share in zip((resonator.background_steps, resonator.own_corners), least_shares, strict=True):
        least = least_share * between_levels + 2 * LEAST_VARIANCE
        variances[group] = max(powers[group].sum() / (counts[group].sum() + 1), least)
    return replace(resonator, variances=variances)
