"""How well the training shots fix a twin's parameters.

The covariance is the inverse of Fisher's information, from the scores of shots that the twin draws. All parameters vary
together, so a lifetime's interval allows for a trace that could be mistaken for a decay, and for bad preparation.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from kerr_readout.methods.fidelity import CONFIDENCE, Z_95
from kerr_readout.twin.device import DeviceModel
from kerr_readout.twin.fit_record import FitRecord
from kerr_readout.twin.resonator import ResponseIndex
from kerr_readout.twin.resonator_update import prior_of

_DRAWN = 4000
# The precision that keeps rates and preparations that no shot shows from making the matrix singular.
_FLOOR = 0.05
_JITTER = 1e-10
# A smaller posterior share would only slow the sums down, as a denormal number.
_LEAST_SHARE = 1e-10
# With fewer jumps a time has only a lower bound. An interval that reaches further in the logarithm says nothing.
_FEWEST_JUMPS = 2.0
_WIDEST_LOG_REACH = 1.2
_TAIL = (1 - CONFIDENCE) / 2


class Allowances(NamedTuple):
    """For what the model itself gets wrong. The first five are relative errors, which add to the shots' in squares.

    Attributes:
        rate: A jump's time is rounded, and a level that the model lacks may take or give some jumps.
        kappa: No resonator is exactly linear.
        shift: A transmon's falls as the photons rise, and the model's one value is an average over the pulse.
        squeeze: Of κ and the shifts, times the squeeze squared. In one quadrature, many resonators look alike.
        snr: The record is binned.
        inflation: A factor on the shots' error of κ and the shifts. The prior's choice of where the drive steps is
            treated as known, which makes the resonator look surer than it is.
        unseen: A factor on the leakage that could go unseen, since a fit without it takes some of it into the traces.
    """

    rate: float = 0.03
    kappa: float = 0.08
    shift: float = 0.13
    squeeze: float = 0.8
    snr: float = 0.015
    inflation: float = 1.8
    unseen: float = 2.0


class Interval(NamedTuple):
    """A value with its 95 % interval. None marks what the shots cannot bound."""

    value: float | None
    low: float | None
    high: float | None

    def scaled(self, factor: float) -> "Interval":
        return Interval(*(None if each is None else float(each * factor) for each in self))


UNBOUNDED = Interval(None, None, None)


def around(value: float, *relative_errors: float) -> Interval:
    """For a positive value with independent errors."""
    reach = Z_95 * math.hypot(*relative_errors)
    return Interval(value, value * np.exp(-reach), value * np.exp(reach)) if reach < _WIDEST_LOG_REACH else UNBOUNDED


class Uncertainty:
    """The parameters are the resonator's, then the logarithm of each rate, then that of each preparation."""

    def __init__(self, model: DeviceModel, record: FitRecord, allowances: Allowances) -> None:
        self._model = model
        self._record = record
        self._allowances = allowances
        self._jacobian = model.resonator.jacobian()
        shots = record.counts.sum()
        labels = np.repeat(np.arange(model.states), np.ceil(_DRAWN * record.counts / shots).astype(int))
        scores = self._scores(labels)
        prior = prior_of(model.resonator, model.states)[1]
        information = scores.T @ scores * shots / len(labels)
        information += np.diag(np.pad(prior, (0, len(information) - len(prior)), constant_values=_FLOOR))
        scale = np.outer(*[np.diag(information) ** -0.5] * 2)
        self._covariance = np.linalg.inv(information * scale + _JITTER * np.eye(len(scale))) * scale

    def _scores(self, labels: np.ndarray) -> np.ndarray:
        """The gradient of the log-likelihood of a shot of each label, (shots, parameters)."""
        model = self._model
        values = model.draw(labels, np.random.default_rng(0)).values
        shares = model.likelihoods(values) * model.priors[labels].astype(np.float32)
        shares /= shares.sum(axis=1, keepdims=True)
        shares *= shares > _LEAST_SHARE
        return np.column_stack([self._resonator_scores(values, shares), self._chain_scores(labels, shares)])

    def _resonator_scores(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        model = self._model
        precision = np.linalg.inv(model.covariance)
        shots = ((values - model.origin) @ precision).astype(np.float32)
        means = ((model.traces.means - model.origin) @ precision).astype(np.float32)
        scores = np.zeros((len(values), self._jacobian.shape[2]))
        for is_at, slopes in zip(model.traces.presence.astype(np.float32), self._jacobian, strict=True):
            scores += (shares @ is_at * shots - shares @ (is_at * means)) @ slopes
        for index, slopes in enumerate(model.traces.ring_slopes()):
            if slopes.any():
                scores[:, index] += (shares @ slopes * shots).sum(axis=1) - shares @ (slopes * means).sum(axis=1)
        return scores

    def _chain_scores(self, labels: np.ndarray, shares: np.ndarray) -> np.ndarray:
        chain = self._model.chain
        paths = self._model.paths
        is_level = np.eye(len(chain.rates))
        old, new, _ = paths.transitions
        jumps = np.einsum("pja,pjb,pj->pab", is_level[old], is_level[new], paths.is_jump)
        by_rate = shares @ (jumps - paths.exposure[..., None] * chain.rates).reshape(len(jumps), -1)
        by_first = shares @ is_level[paths.first] - chain.preparation[labels]
        by_preparation = np.eye(self._model.states)[labels, :, None] * by_first[:, None]
        return np.column_stack([by_rate, by_preparation.reshape(len(labels), -1)])

    def _deviation(self, gradient: np.ndarray, first: int = 0) -> float:
        """Of what has this gradient in the parameters from `first` on."""
        part = slice(first, first + len(gradient))
        return float(gradient @ self._covariance[part, part] @ gradient) ** 0.5

    def time_to_jump(self, level: int, targets: np.ndarray) -> Interval:
        """The mean time in bins from `level` to any of `targets`. Few jumps are not Gaussian, so they are counted."""
        rates = np.zeros_like(self._model.chain.rates)
        rates[level, targets] = self._model.chain.rates[level, targets]
        rate = rates.sum()
        # So many jumps, seen without doubt in so much time, would tell the rate equally well.
        worth = 1 / (self._deviation(rates.ravel() / rate, self._jacobian.shape[2]) ** 2 + self._allowances.rate**2)
        time = worth / rate
        # The prior's pull comes out again.
        surplus = self._record.jumps[level, targets].sum() - rate * self._record.exposure[level]
        jumps = max(0.0, worth + surplus)
        low = float(time / scipy.special.gammaincinv(jumps + 1, 1 - _TAIL))
        if jumps < _FEWEST_JUMPS:
            return Interval(None, low, None)
        return Interval(float(time / jumps), low, float(time / scipy.special.gammaincinv(jumps, _TAIL)))

    def _about(self, value: float, relative_error: float, allowance: float) -> Interval:
        for_squeeze = self._allowances.squeeze * abs(self._model.resonator.response.squeeze) ** 2
        return around(value, self._allowances.inflation * relative_error, allowance, for_squeeze)

    def kappa(self) -> Interval:
        relative_error = self._deviation(np.ones(1), ResponseIndex.LOG_KAPPA)
        return self._about(self._model.resonator.response.kappa, relative_error, self._allowances.kappa)

    def shift(self, level: int, other: int) -> Interval:
        """How far the resonator moves between two levels. The sign is lost with that of Q."""
        shifts = self._model.resonator.response.shifts
        gradient = np.zeros(len(shifts))
        gradient[[level, other]] = 1, -1
        value = float(abs(gradient @ shifts))
        return self._about(
            value, self._deviation(gradient, ResponseIndex.SHIFTS) / max(value, _JITTER), self._allowances.shift
        )

    def snr(self, level: int, other: int) -> Interval:
        """|μ₁ − μ₂| / (σ₁ + σ₂) behind the best linear filter, for shots that do not jump."""
        traces = self._model.traces
        # The first paths are those that stay at each level.
        is_pair = np.isin(np.arange(len(traces.means)), [level, other])
        gap = traces.means[level] - traces.means[other]
        weights = np.linalg.solve(self._model.noise.with_wander(traces.unit_wanders(is_pair)), gap)
        distance = float(gap @ weights) ** 0.5 + _JITTER
        of_traces = self._deviation(weights @ (self._jacobian[level] - self._jacobian[other]) / distance)
        of_noise = distance / (2 * self._record.counts.sum()) ** 0.5
        reach = Z_95 * float(np.linalg.norm([of_traces, of_noise, distance * self._allowances.snr]))
        return Interval(distance / 2, max(0.0, distance - reach) / 2, (distance + reach) / 2)
