"""Matching a network to shots in a lab's own units: its timescale, its gain and the window of the loss."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch

from kerr_readout.data.records import Records, bin_samples
from kerr_readout.errors import IntegrationError
from kerr_readout.methods.fidelity import soft_accuracy
from kerr_readout.methods.frontend import Frontend
from kerr_readout.methods.preparation import Prepared
from kerr_readout.reservoir.head import HeadSettings, design_matrix, fit_head
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.solver import usable

_MOST_SHOTS = 1500
# Readout times as shares of the gate; the reservoir's decay times that pass by then; gains on the input.
_ENDS = (1.0, 0.9, 0.8, 0.62, 0.47, 0.35, 0.25, 0.17, 0.1)
_LIFETIMES = (0.7, 1.5, 3.0, 6.0, 12.0)
_GAINS = (0.2, 0.5, 1.0)
_DEFAULT_LIFETIMES, _DEFAULT_GAIN = 1.5, 0.5
# Each choice other than the default must read this many more shots right, so that few shots do not fit their noise.
_BURDEN_SHOTS = 0.7


def _signal_end(shots: Records) -> float:
    """The share of the gate by which nearly all of the states' difference has passed."""
    binned = replace(shots, traces=bin_samples(shots.traces, max(1, shots.samples // 20)))
    means = binned.state_means()
    noise = np.mean((binned.traces - means[shots.labels]) ** 2) * np.mean(1 / shots.counts)
    passed = np.cumsum((means.var(axis=0, ddof=1) - noise).sum(axis=1))
    return (np.argmax(passed >= 0.95 * passed.max()) + 1) / len(passed) if passed.max() > 0 else 1.0


def matched_to(prepared: Prepared, reservoir: KerrReservoir, settings: HeadSettings) -> tuple[Frontend, HeadSettings]:
    frontend, shots = prepared.frontend, prepared.raw.at_most(_MOST_SHOTS)
    shots = replace(shots, traces=frontend(shots.traces))
    settings, bins = replace(settings, bias=settings.bias is not False), shots.samples
    lifetime = 2 / float(reservoir.gamma.log().mean().exp())
    ends = [settings.window[1]] if settings.window else [end for end in _ENDS if end * bins >= 2]
    target = _signal_end(shots)
    default = min(ends, key=lambda end: abs(end - target - 0.02)), _DEFAULT_LIFETIMES, _DEFAULT_GAIN
    # Few shots need the many points of a long window; many can afford to fit the readout time alone.
    window_start = float(np.interp(np.log(len(shots)), np.log([30, 300]), [0.7, 0.92]))

    def step(end: float, lifetimes: float) -> float:
        return lifetimes * lifetime / (end * bins)

    def window_to(end: float) -> HeadSettings:
        return replace(settings, window=settings.window or (window_start * end, end))

    @cache
    def quality(choice: tuple[float, float, float]) -> float:
        span = window_to(choice[0]).span(bins)
        found = _trial(reservoir, choice[2] * shots.traces[:, : span.stop], step(*choice[:2]), span, shots, settings)
        return found - _BURDEN_SHOTS * abs(np.log2(np.divide(choice, default))).sum() / len(shots)

    # One coordinate at a time, twice over.
    end, lifetimes, gain = default
    for _ in range(2 if len(shots) > 4 * len(shots.states) else 0):
        end = max(ends, key=lambda value: quality((value, lifetimes, gain)))
        lifetimes, gain = max(
            ((a, b) for a in _LIFETIMES for b in _GAINS), key=lambda pair: quality((end, pair[0], pair[1]))
        )
    return replace(frontend, axes=gain * frontend.axes, step=step(end, lifetimes)), window_to(end)


@torch.no_grad()
def _trial(
    reservoir: KerrReservoir, signal: np.ndarray, step: float, span: slice, shots: Records, settings: HeadSettings
) -> float:
    """The soft accuracy of a quick fit. Every trial has the same few parameters, so none needs held-out shots."""
    solver = usable(None, reservoir.gamma.device.type, reservoir.gamma.dtype == torch.float32)
    times = np.unique(np.linspace(span.start, span.stop - 1, 3).astype(int))
    try:
        quadratures = reservoir(signal, step, solver=solver)
    except IntegrationError:  # a few samples cannot span many of the network's lifetimes
        return -np.inf
    features = design_matrix(quadratures[:, times].cpu().numpy(), bool(settings.bias))
    fit = fit_head(features, shots.labels, settings.penalty(len(shots)), 25)
    scores = (fit.matrix @ features).reshape(len(shots.states), len(times), -1).T
    return float(soft_accuracy(scores, shots.labels).mean())
