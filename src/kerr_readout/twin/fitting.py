"""Fitting a device to labelled shots, by expectation and maximisation.

Each round weighs every path for every shot, takes the jumps out of the mean traces, and fits the resonator, the rates
and the noise to what is left. A wrong resonator is a silent failure, so several are started and the evidence chooses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kerr_readout.twin import levels
from kerr_readout.twin.device import Device
from kerr_readout.twin.likelihood import relative
from kerr_readout.twin.noise import Noise, fit_noise
from kerr_readout.twin.resonator import Evidence, Resonator, observed
from kerr_readout.twin.starts import guesses

# The priors, as what has already been seen: this many decays of each kind, and shots with this share prepared wrongly.
PRIOR_JUMPS, _PRIOR_SHOTS, _PRIOR_MISPREPARED = 1.5, 150.0, 0.004
# The share of excited shots that decay within a record, before any is seen.
_USUAL_DECAY = 0.04
# What a level that was never prepared must add to the log-likelihood.
_LEAKAGE_EVIDENCE = 6.0
# Each round fits the traces and the noise afresh, so a few are enough to forget other shots.
_CONTINUED_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Weighed:
    """A device, with how likely each of its paths is for each shot."""

    device: Device
    shares: np.ndarray  # (shots, paths)
    log_likelihood: float
    expected: np.ndarray  # the jumps that its rates' prior favours


def ring_slopes(device: Device) -> np.ndarray:
    """How each path's trace moves with log κ and each Δ through its ring-downs alone, (1 + levels, paths, values)."""
    resonator, poles = device.resonator, device.resonator.poles
    # Only the level that a path is at rings, and a trace is analytic in that level's pole.
    slope = (device.paths.traces(device.steady, poles + 1e-6) - device.fields) / 1e-6
    return observed(
        np.concatenate([slope[None] * resonator.kappa / 2, 1j * slope * device.paths.presence]), resonator.components
    )


@dataclass(frozen=True, eq=False)
class Fit:
    """Shots as (shots, bins · components), in units of one bin's noise."""

    values: np.ndarray
    labels: np.ndarray
    states: Sequence[str]
    components: int

    @property
    def bins(self) -> int:
        return self.values.shape[1] // self.components

    def run(self) -> tuple[Weighed, np.ndarray]:
        """The device, and each state's rung on its ladder."""
        rungs = levels.heights(self.states)
        expected = levels.expected_jumps(self.states, rungs)
        weighed, resonators = self._start(expected)
        for _ in range(2):
            weighed = self._round(weighed, expected, slow_noise=False, reshape=False)
        # Labels may run down the ladder as well as up.
        jumps = (weighed.shares.sum(axis=0) @ weighed.device.paths.jumps).reshape(expected.shape)
        if jumps[rungs[:, None] < rungs].sum() > 2 + 2 * jumps[rungs[:, None] > rungs].sum():
            rungs, expected = rungs.max() - rungs, expected.T
        # Leakage and a wandering phase can pass for each other, so both start from the fit with neither.
        plain = self._best_resonator(weighed, resonators, expected)
        best, leaking = self._settled(plain, expected, 8), self._with_leakage(plain, expected, rungs)
        if leaking and leaking.log_likelihood > best.log_likelihood + _LEAKAGE_EVIDENCE:
            best = leaking
        return best, rungs

    def continued(self, other: Weighed) -> Device:
        """The device that these shots give, when the fit starts from that of other shots and keeps its levels."""
        weighed = self._weigh(other.device, other.expected)
        return self._settled(weighed, other.expected, _CONTINUED_ROUNDS).device

    def _start(self, expected: np.ndarray) -> tuple[Weighed, list[Resonator]]:
        states, bins = len(self.states), self.bins
        means = np.stack([self.values[self.labels == state].mean(axis=0) for state in range(states)])
        if len(self.labels) > states:
            residuals = self.values - means[self.labels]
            freedom = np.array([len(residuals) - states])
            noise = fit_noise((residuals.T @ residuals / freedom)[None], freedom, self.components)
        else:
            noise = Noise(np.eye(means.shape[1]), np.zeros(2))
        precisions = np.bincount(self.labels)[:, None, None] * np.linalg.inv(noise.covariance)
        evidence = Evidence(means, precisions, np.zeros(1 + states), np.zeros((1 + states, 1 + states)))
        resonators = [guess.fitted(evidence, 2, adapt=False) for guess in guesses(evidence, self.components)]
        resonator = max(resonators, key=lambda each: each.log_evidence)
        wrong = _PRIOR_MISPREPARED / (states - 1)
        preparation = wrong + (1 - states * wrong) * np.eye(states)
        return self._weigh(Device(resonator, expected * _USUAL_DECAY / bins, preparation, noise), expected), resonators

    def _best_resonator(self, weighed: Weighed, resonators: list[Resonator], expected: np.ndarray) -> Weighed:
        device = weighed.device
        evidence = self._evidence(weighed, device.noise.covariance, reshape=False)
        for steps, kept in ((5, 4), (6, 2)):
            resonators = sorted((each.fitted(evidence, steps) for each in resonators), key=lambda r: -r.log_evidence)[
                :kept
            ]
        best = None
        for resonator in resonators:
            trial = self._round(self._weigh(replace(device, resonator=resonator), expected), expected, slow_noise=False)
            # The shots' likelihood already holds the fit to their means; the evidence adds what its freedom cost.
            gaps = evidence.means - observed(resonator.steady(), self.components)
            merit = trial.log_likelihood + resonator.log_evidence + evidence.misfit(gaps) / 2
            best = max(best or (merit, trial), (merit, trial), key=lambda entry: entry[0])
        assert best
        return best[1]

    def _settled(self, weighed: Weighed, expected: np.ndarray, rounds: int) -> Weighed:
        for index in range(rounds):
            before, weighed = weighed.log_likelihood, self._round(weighed, expected)
            if index > 1 and abs(weighed.log_likelihood - before) < 0.15:
                break
        return weighed

    def _with_leakage(self, weighed: Weighed, expected: np.ndarray, rungs: np.ndarray) -> Weighed | None:
        """The fit with one more level, unless the shots show no sign of it."""
        device, top = weighed.device, rungs == rungs.max()
        wider = np.pad(expected, (0, 1))
        wider[:-1, -1], wider[-1, :-1] = np.where(top, 0.3, 0.02), np.where(top, 1.0, 0.1)
        rates = np.pad(device.rates, (0, 1))
        rates[:-1, -1], rates[-1, :-1] = (part * _USUAL_DECAY / self.bins for part in (wider[:-1, -1], wider[-1, :-1]))
        preparation = np.pad(device.preparation, ((0, 0), (0, 1)), constant_values=1e-4)
        shifts, kappa = device.resonator.poles.imag, device.resonator.kappa
        rung = (shifts[top].mean() - shifts[rungs == rungs.max() - 1].mean()) if np.ptp(rungs) else kappa
        tried = [
            self._weigh(Device(device.resonator.with_level(shift), rates, preparation, device.noise), wider)
            for shift in shifts[top].mean() + rung * np.array([0.7, 1.6, 4.0, -2.5])
        ]
        best = max(tried, key=lambda trial: trial.log_likelihood)
        if best.log_likelihood < weighed.log_likelihood + 1:
            return None
        for _ in range(2):
            best = self._round(best, wider, slow_noise=False)
        return self._settled(best, wider, 8)

    def _weigh(self, device: Device, expected: np.ndarray) -> Weighed:
        """Fit the rates and the preparation with the traces held, which is cheap, and weigh the paths."""
        paths, states, size = device.paths, len(self.states), len(device.rates)
        likelihoods, largest = (part.numpy() for part in relative(device.log_likelihoods(self.values)))
        by_state = [likelihoods[self.labels == state] for state in range(states)]
        rates, preparation = device.rates, device.preparation
        usual = np.pad(
            (1 - _PRIOR_MISPREPARED) * np.eye(states) + _PRIOR_MISPREPARED / (states - 1) * (1 - np.eye(states)),
            ((0, 0), (0, size - states)),
            constant_values=1e-4,
        )
        for _ in range(12):
            priors = (preparation[:, paths.first] * paths.weights(rates) + 1e-12).astype(np.float32)
            counts = np.stack([(1 / (own @ prior)) @ own * prior for own, prior in zip(by_state, priors, strict=True)])
            starts = counts @ (paths.first[:, None] == np.arange(size)) + _PRIOR_SHOTS * usual
            preparation = starts / starts.sum(axis=1, keepdims=True)
            jumps, exposure = (
                (counts.sum(axis=0) @ paths.jumps).reshape(size, size),
                (counts.sum(axis=0) @ paths.exposure)[:, None],
            )
            # Plain decays share one typical rate, about which each has its own.
            plain = expected > 0.5
            typical = (jumps[plain].sum() + 0.5) / ((expected * exposure)[plain].sum() + 0.5 * self.bins / _USUAL_DECAY)
            rates = np.minimum((jumps + PRIOR_JUMPS * expected) / (exposure + PRIOR_JUMPS / typical), 3 / self.bins) * (
                expected > 0
            )
        fitted = replace(device, rates=rates, preparation=preparation)
        vars(fitted).update({name: vars(device)[name] for name in ("paths", "steady", "fields", "templates", "origin")})
        shares = likelihoods * (fitted.priors + 1e-12).astype(np.float32)[self.labels]
        totals, white = shares.sum(axis=1), device.whiten(self.values).numpy()
        log_volume = np.log(np.diag(device.noise.whitener)).sum()
        total = (np.log(totals) + largest).sum(dtype=float) - (white**2).sum(dtype=float) / 2 + len(white) * log_volume
        shares /= totals[:, None]
        return Weighed(fitted, shares * (shares > 1e-12), float(total), expected)

    def _round(self, weighed: Weighed, expected: np.ndarray, slow_noise: bool = True, reshape: bool = True) -> Weighed:
        device, shots, scatters, wanders = weighed.device, np.bincount(self.labels), [], []
        templates = device.templates - device.origin
        for state, count in enumerate(shots):
            shares, values = weighed.shares[self.labels == state], self.values[self.labels == state] - device.origin
            taken = shares.sum(axis=0, dtype=float)
            some = np.flatnonzero(taken > 1e-7)
            cross = (shares[:, some].T @ values.astype(np.float32)).T @ templates[some]
            scatters.append(
                (values.T @ values - cross - cross.T + templates[some].T * taken[some] @ templates[some]) / count
            )
            wanders.append(device.wanders[:, some].mT * taken[some] @ device.wanders[:, some] / count)
        noise = fit_noise(
            np.array(scatters), shots, self.components, np.array(wanders) if slow_noise else None, device.noise
        )
        typical = np.tensordot(noise.wander, np.average(wanders, axis=0, weights=shots), 1)
        evidence = self._evidence(weighed, noise.covariance + typical, reshape)
        resonator = device.resonator.fitted(evidence, 2 if reshape else 1, adapt=reshape)
        return self._weigh(replace(device, resonator=resonator, noise=noise), expected)

    def _evidence(self, weighed: Weighed, covariance: np.ndarray, reshape: bool) -> Evidence:
        device, counts = weighed.device, weighed.shares.sum(axis=0, dtype=float)
        presence, precision = np.repeat(device.paths.presence, self.components, axis=2), np.linalg.inv(covariance)
        sums = weighed.shares.T @ (self.values - device.origin).astype(np.float32)
        pulls = (sums - counts[:, None] * (device.templates - device.origin)) @ precision
        precisions = (presence.mT * counts @ presence) * precision + 1e-6 * np.eye(len(precision))
        steps = np.linalg.solve(precisions, (presence * pulls).sum(axis=1)[..., None])[..., 0]
        size = 1 + len(presence)
        pull, stiffness = np.zeros(size), np.zeros((size, size))
        if reshape:
            slopes = ring_slopes(device)
            stiffness = (slopes @ precision * counts[:, None]).reshape(size, -1) @ slopes.reshape(size, -1).T
            pull = slopes.reshape(size, -1) @ pulls.ravel() + stiffness @ device.resonator.shape[:size]
        return Evidence(observed(device.steady, self.components) + steps, precisions, pull, stiffness)
