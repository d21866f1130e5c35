"""Searching the shots for a level that the model lacks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from kerr_readout.classifier.scoring import Z_95
from kerr_readout.twin.device import DeviceModel, PathTraces
from kerr_readout.twin.em import Posterior
from kerr_readout.twin.levels import Ladder
from kerr_readout.twin.paths import Paths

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
    templates = PathTraces(wider, paths, wider.steady).whitened(model.noise, model.origin)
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
