"""Fitting a device to labelled shots: the order in which EM is started and compared, and the search for further levels.

EM finds the nearest optimum, and a wrong one is a silent failure. So the fit begins with what the mean traces show,
starts several resonators and lets the evidence choose, and only then allows slow noise and levels beyond the ladder.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from kerr_readout.methods.fidelity import Z_95
from kerr_readout.twin.chain import Chain, Ladder
from kerr_readout.twin.device import DeviceModel, PathTraces
from kerr_readout.twin.em import (
    BinnedShots,
    Fit,
    FreeParameters,
    Posterior,
    Statistics,
    e_step,
    run_em,
    with_best_chain,
)
from kerr_readout.twin.noise import Noise, Residuals, update_noise
from kerr_readout.twin.paths import Paths
from kerr_readout.twin.resonator import Resonator
from kerr_readout.twin.resonator_update import Evidence, FittedResonator, update_resonator
from kerr_readout.twin.starts import guesses, with_freer_background

# Where the resonator might lie at such a level, in κ from the mean of the known ones: finely near them, and far out.
_SHIFTS = np.sinh(np.linspace(-2.6, 2.6, 31))
_TIMES = 14
# The shares of a state's shots that might leak.
_SHARES = np.geomspace(3e-4, 0.3, 7).astype(np.float32)
_FINE_SHARES = np.geomspace(1e-4, 0.3, 60).astype(np.float32)
# A transmon's next level moves the resonator on by such a share of the last step.
_NEXT_STEPS = np.array([0.4, 0.7, 1.0])
# A level whose trace lies within so many noise widths of a state's is that state, reached by a ring-down that is not
# quite a linear resonator's. It may lie nearer to the state that it leaks from.
_LEAST_DISTANCE = 3.0
_LEAST_DISTANCE_FROM_SOURCE = 1.0
# One wild shot is no evidence of a level, so no shot counts for more than this in the logarithm.
_MOST_LOG_RATIO = 30.0

_WARM_UP = FreeParameters(response=False, slow_noise=False)
_NO_SLOW_NOISE = FreeParameters(slow_noise=False)
_WARM_UP_ITERATIONS = 2
# Rival models are compared after at most so many iterations, and the winner runs on for at most so many.
_TRIAL_ITERATIONS = 6
_LAST_ITERATIONS = 20
# Each iteration fits the traces and the noise afresh, so a few are enough to forget other shots.
_REFIT_ITERATIONS = 2
# The colour and the spurs are fitted in turn this often, before there are any paths.
_FIRST_NOISE_ITERATIONS = 6
# Every guess of the resonator takes a few steps. Then, in each heat, the best so many take so many more.
_FIRST_STEPS = 2
_HEATS = ((None, 3), (6, 3), (3, 6))
_FINALISTS = 2
_SETTLING_STEPS = 15
_MOST_UNPREPARED_LEVELS = 3
# A fit whose resonator leaves more of the states' difference than this gets a second try. That counts only
# if it rings for a bin or more, since a faster resonator under a free drive could give any difference.
_MOST_UNEXPLAINED = 0.2
_FASTEST_RESOLVED_KAPPA = 1.0
# What a leaked level must add to the log-likelihood: to be tried, and to be kept.
_LEAK_HINT = 2.0
_LEAK_EVIDENCE = 7.0


class Leak(NamedTuple):
    """This `share` of the `source` state's shots jumps to a new level, which adds `gain` to the log-likelihood."""

    gain: float
    source: int
    shift: float
    share: float


def leak_ratios(posterior: Posterior, source: int, shifts: np.ndarray) -> np.ndarray:
    """How much likelier each of a state's shots is if it leaked, for each shift: (shots, shifts, 1 + times).

    The first entry is for a leak at any time, and the others for one at each of a few moments.
    """
    model = posterior.model
    wider = model.resonator.with_levels(shifts)
    paths = Paths.from_level(source, np.arange(model.resonator.levels, wider.levels), wider.bins, _TIMES)
    templates = PathTraces.of(wider, paths).whitened(model.noise, model.origin)
    without = posterior.log_scales[source] + np.log(posterior.marginals[source])
    logs = templates.log_likelihoods(model.whiten(posterior.shots.by_state[source])) - torch.tensor(without)[:, None]
    ratios = (
        logs.clamp(-_MOST_LOG_RATIO, _MOST_LOG_RATIO)
        .exp()
        .numpy()
        .reshape(len(without), len(shifts), len(paths.spans) // len(shifts))
    )
    spans = paths.spans[: ratios.shape[2]] / paths.bins
    return np.concatenate([ratios @ spans[:, None].astype(np.float32), ratios], axis=2)


def gains_of(ratios: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """What each share of leaking shots adds to the log-likelihood: (shots, …) to (shares, …)."""
    return np.array([np.log(1 - share + share * ratios).sum(axis=0) for share in shares])


def _is_distinct(model: DeviceModel, source: int, steady: np.ndarray) -> np.ndarray:
    """For each of these jump-free traces, whether it stands apart from every state's."""
    gaps = (model.resonator.measured(steady)[:, None] - model.traces.means[: model.states]) @ model.noise.whitener
    least = np.where(np.arange(model.states) == source, _LEAST_DISTANCE_FROM_SOURCE, _LEAST_DISTANCE)
    return (np.linalg.norm(gaps, axis=2) > least).all(axis=1)


def has_distinct_leaks(model: DeviceModel, ladder: Ladder) -> bool:
    """A fit may have moved a level, or changed the state that feeds it."""
    sources = model.chain.rates[: model.states].argmax(axis=0)
    leaked = range(len(ladder.rungs), model.resonator.levels)
    return all(_is_distinct(model, sources[level], model.resonator.steady[[level]])[0] for level in leaked)


def likeliest_leak(posterior: Posterior) -> Leak:
    model = posterior.model
    response = model.resonator.response
    shifts = response.shifts.mean() + response.kappa * _SHIFTS
    steady = model.resonator.with_levels(shifts).steady[-len(shifts) :]
    found = []
    for source in range(model.states):
        gains = gains_of(leak_ratios(posterior, source, shifts), _SHARES)
        gains[:, ~_is_distinct(model, source, steady)] = -np.inf
        # The best of several moments has had several chances.
        gains[..., 1:] -= np.log(_TIMES)
        share, shift, _ = np.unravel_index(gains.argmax(), gains.shape)
        found.append(Leak(float(gains.max()), source, shifts[shift], float(_SHARES[share])))
    return max(found)


def with_leak(model: DeviceModel, ladder: Ladder, leak: Leak) -> tuple[DeviceModel, Ladder]:
    ladder = ladder.with_leak(leak.source)
    chain = model.chain.extended(ladder)
    rates = chain.rates.copy()
    rates[leak.source, -1] = leak.share / chain.bins
    resonator = model.resonator.with_levels(np.array([leak.shift]))
    return DeviceModel(replace(chain, rates=rates), resonator, model.noise), ladder


def largest_unseen_share(posterior: Posterior, source: int, rungs: np.ndarray) -> float | None:
    """Of a state's shots that could leak to the ladder's next level, at 95 %. None if the shots cannot bound it."""
    shifts = posterior.model.resonator.response.shifts
    others = np.delete(np.arange(len(rungs)), source)
    below = others[rungs[others].argmax()]
    ratios = leak_ratios(posterior, source, shifts[source] + _NEXT_STEPS * (shifts[source] - shifts[below]))
    gains = gains_of(ratios[..., 0], _FINE_SHARES)
    is_allowed = (gains > np.maximum(gains.max(axis=0), 0) - Z_95**2 / 2).any(axis=1)
    ruled_out = np.flatnonzero(is_allowed).max(initial=-1) + 1
    return float(_FINE_SHARES[ruled_out]) if ruled_out < len(_FINE_SHARES) else None


def fit_device(shots: BinnedShots, names: Sequence[str], is_lopsided: bool) -> Fit:
    """`is_lopsided` says that the channels' noise differed, and that the front end has rescaled them."""
    named = Ladder.of_names(names)
    noise = _first_noise(shots)
    starts = guesses(shots.means, noise, shots.components, is_lopsided)
    fit = _fit_from(starts, shots, named, noise)
    if fit.model.unexplained_share < _MOST_UNEXPLAINED:
        return fit
    # The tall edges of a shaped pulse can draw the resonator away from the states.
    again = _fit_from([with_freer_background(start) for start in starts], shots, named, noise)
    is_physical = again.model.resonator.response.kappa < _FASTEST_RESOLVED_KAPPA
    return again if is_physical and again.model.unexplained_share < _MOST_UNEXPLAINED else fit


def _fit_from(starts: list[Resonator], shots: BinnedShots, named: Ladder, noise: Noise) -> Fit:
    model, resonators = _first_model(starts, shots, named, noise)
    posterior = run_em(e_step(model, shots), named, _WARM_UP_ITERATIONS, _WARM_UP).posterior
    ladder = named.ordered_by(posterior.jumps, posterior.exposure)
    posterior = _with_best_resonator(posterior, ladder, resonators)
    fit = _with_leaked_levels(*_with_skipped_levels(posterior, ladder))
    ladder = _finally_ordered(fit, named)
    if fit.convergence.converged and np.array_equal(ladder.rungs, fit.ladder.rungs):
        return fit
    last = run_em(fit.posterior, ladder, _LAST_ITERATIONS)
    history = fit.convergence.log_likelihoods + last.convergence.log_likelihoods[1:]
    return last._replace(convergence=last.convergence._replace(log_likelihoods=history))


def refit_device(fit: Fit, shots: BinnedShots) -> DeviceModel:
    """The device that these shots give, when EM starts from the fit to others and keeps its levels."""
    return run_em(e_step(fit.model, shots), fit.ladder, _REFIT_ITERATIONS).model


def _first_model(
    starts: list[Resonator], shots: BinnedShots, ladder: Ladder, noise: Noise
) -> tuple[DeviceModel, list[Resonator]]:
    """As if no shot jumped. Every guess of the resonator comes with it."""
    precisions = shots.counts[:, None, None] * np.linalg.inv(noise.covariance)
    evidence = Evidence.of_means(shots.means, precisions, ladder.states)
    fitted = _ranked([update_resonator(start, evidence, _FIRST_STEPS, adapt=False) for start in starts])
    resonators = [each.resonator for each in fitted]
    # It must give each state's mean trace well, or the first E step could swap two states for good.
    best = _ranked([update_resonator(each, evidence, _SETTLING_STEPS) for each in resonators[:_FINALISTS]])[0]
    return DeviceModel(Chain.usual(ladder, shots.bins), best.resonator, noise), resonators


def _first_noise(shots: BinnedShots) -> Noise:
    size = shots.means.shape[1]
    noise = Noise.of(np.eye(size))
    if freedom := (shots.counts - 1).sum():
        scatter = shots.squares.sum(axis=0) / freedom
        residuals = Residuals(scatter[None], np.array([freedom]), np.zeros((1, 2, size, size)), shots.components)
        for _ in range(_FIRST_NOISE_ITERATIONS):
            noise = update_noise(noise, residuals, with_slow=False)
    return noise


def _ranked(fitted: list[FittedResonator]) -> list[FittedResonator]:
    return sorted(fitted, key=lambda each: -each.log_evidence)


def _with_best_resonator(posterior: Posterior, ladder: Ladder, resonators: list[Resonator]) -> Posterior:
    """The mean traces choose the finalists. The shots choose among those, since their jumps show the ring-downs."""
    model = posterior.model
    evidence = Statistics.of(posterior).evidence(model.noise.covariance, with_ring_downs=False)
    for entrants, steps in _HEATS:
        fitted = _ranked([update_resonator(each, evidence, steps) for each in resonators[:entrants]])
        resonators = [each.resonator for each in fitted]

    def after_a_round(finalist: FittedResonator) -> tuple[float, Posterior]:
        start = e_step(replace(model, resonator=finalist.resonator), posterior.shots)
        trial = run_em(start, ladder, 1, _NO_SLOW_NOISE).posterior
        # The shots' likelihood already holds the fit to their means; the evidence adds what its freedom cost.
        freedom_cost = -finalist.log_evidence - evidence.misfit(finalist.resonator) / 2
        return trial.log_likelihood - freedom_cost, trial

    return max(map(after_a_round, fitted[:_FINALISTS]), key=lambda trial: trial[0])[1]


def _with_skipped_levels(posterior: Posterior, ladder: Ladder) -> tuple[Posterior, Ladder]:
    """Each starts where the ladder puts it, between its neighbours' frequencies."""
    if not len(rungs := ladder.skipped_rungs):
        return posterior, ladder
    model = posterior.model
    order = np.argsort(ladder.rungs)
    shifts = np.interp(rungs, ladder.rungs[order], model.resonator.response.shifts[order])
    ladder = ladder.with_rungs(rungs)
    model = DeviceModel(model.chain.extended(ladder), model.resonator.with_levels(shifts), model.noise)
    return run_em(e_step(model, posterior.shots), ladder, _TRIAL_ITERATIONS, _NO_SLOW_NOISE).posterior, ladder


def _with_leaked_levels(start: Posterior, ladder: Ladder) -> Fit:
    """Leakage and a wandering phase can pass for each other, so the search begins in a fit with neither."""
    best = run_em(start, ladder, _TRIAL_ITERATIONS)
    wider = _with_another_level(start, best) or _with_another_level(best.posterior, best)
    while wider:
        between = wider.ladder.with_leak_between(wider.model.resonator.response.shifts, wider.posterior.jumps)
        best = run_em(wider.posterior, between, _TRIAL_ITERATIONS) if between else wider
        has_room = best.model.resonator.levels < ladder.states + _MOST_UNPREPARED_LEVELS
        wider = _with_another_level(best.posterior, best) if has_room else None
    return best


def _with_another_level(start: Posterior, rival: Fit) -> Fit | None:
    """None unless the shots clearly prefer it to the rival."""
    leak = likeliest_leak(with_best_chain(start, rival.ladder))
    if leak.gain < _LEAK_HINT:
        return None
    model, ladder = with_leak(start.model, rival.ladder, leak)
    trial = run_em(e_step(model, start.shots), ladder, _TRIAL_ITERATIONS)
    if trial.posterior.log_likelihood < rival.posterior.log_likelihood + _LEAK_EVIDENCE:
        return None
    if not rival.convergence.converged:
        # It is only fair to let the rival run on too.
        rival = run_em(rival.posterior, rival.ladder, _TRIAL_ITERATIONS)
    is_better = trial.posterior.log_likelihood > rival.posterior.log_likelihood + _LEAK_EVIDENCE
    return trial if is_better and has_distinct_leaks(trial.model, ladder) else None


def _finally_ordered(fit: Fit, named: Ladder) -> Ladder:
    """Leakage can pass for rising until it has a level of its own, so the names get a second hearing."""
    ladder = fit.ladder
    if len(ladder.rungs) == ladder.states:
        ladder = replace(ladder, rungs=named.rungs)
    return ladder.ordered_by(fit.posterior.jumps, fit.posterior.exposure)
