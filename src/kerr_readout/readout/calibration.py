"""A front end for shots in a lab's own units, from the training shots alone.

Everything is expressed through the states' mean traces, so gain, offset, IQ rotation, conjugation and the
unit of time drop out.
"""

from dataclasses import replace

import numpy as np
import torch

from kerr_readout.errors import InputError, SettingError
from kerr_readout.readout.classifier import soft_accuracy
from kerr_readout.readout.frontend import Frontend, as_input, demodulate
from kerr_readout.readout.head import HeadSettings
from kerr_readout.readout.newton import NewtonFit, full_matrix
from kerr_readout.readout.objective import CrossEntropy, design_matrix, ridge
from kerr_readout.records.records import Records, bin_samples
from kerr_readout.records.splits import stratified_order
from kerr_readout.records.units import parse_frequency
from kerr_readout.reservoir.network import KerrReservoir

_MOST_BINS = 400
# The paper's currents, smoothed over a tenth of the record, have about this rms; its presets suit it.
_PAPER_RMS = 2.8
# With fewer shots than this a search would fit their noise, and the default below is used.
_SEARCH_SHOTS = 100
_MOST_SEARCH_SHOTS = 1500
# Readout times as shares of the record; the reservoir's decay times that pass by then; gains on the input.
_ENDS = (1.0, 0.8, 0.62, 0.47, 0.35, 0.25, 0.17, 0.1)
_LIFETIMES = (0.7, 1.5, 3.0, 6.0, 12.0)
_GAINS = (0.2, 0.5, 1.0)
_DEFAULT_LIFETIMES, _DEFAULT_GAIN, _DEFAULT_WINDOW = 1.5, 0.5, (0.6, 1.0)
_WINDOW_START = 0.92


def spread(frontend: Frontend, traces: np.ndarray) -> float:
    """The rms of the reservoir's input, on the first shots."""
    return float(np.sqrt(np.mean(frontend(traces[:256]).astype(float) ** 2)))


def derive_frontend(train: Records, intermediate_frequency: float | str | None) -> Frontend:
    """Centre between the states, turn their widest separation onto the first axis, and scale to the paper's."""
    means = train.state_means()
    offset, cycles = means.mean(axis=(0, 1)), _cycles(train, means, intermediate_frequency)
    baseband = demodulate(means - offset, cycles)
    centre, width = baseband.mean(axis=(0, 1)), -(-train.samples // _MOST_BINS)
    separations = _coarse(baseband - baseband.mean(axis=0)).reshape(-1, len(centre))
    axes = np.linalg.eigh(separations.T @ separations)[1][:, ::-1]
    # An axis has no sign of its own: point each along the largest separation on it, earlier states first.
    along = separations @ axes * np.linspace(1.01, 1, len(separations))[:, None]
    axes = axes * np.where(along[abs(along).argmax(axis=0), range(len(centre))] < 0, -1, 1)
    frontend = Frontend(offset, cycles, width, centre, axes, step=1.0)
    some = train.traces[stratified_order(train.labels, seed=0)[:_MOST_SEARCH_SHOTS]]
    rms = np.sqrt((_coarse(demodulate(some - offset, cycles) - centre) ** 2).sum(axis=2).mean())
    if not rms > 0:
        raise InputError("Every sample has the same value: the shots hold no signal.")
    return replace(frontend, axes=axes * _PAPER_RMS / rms)


def _coarse(traces: np.ndarray) -> np.ndarray:
    return bin_samples(traces, max(1, traces.shape[1] // 10))


def _cycles(train: Records, means: np.ndarray, frequency: float | str | None) -> float:
    if frequency is None:
        return 0.0
    value, unit = parse_frequency("intermediate_frequency", frequency)
    if unit and train.time_unit != "s":
        raise SettingError("intermediate_frequency", "is in hertz, so the spacing needs a unit too, e.g. data.dt=2ns.")
    if train.channels > 2:
        raise SettingError("intermediate_frequency", f"needs one channel or an I, Q pair, not {train.channels}.")
    cycles = abs(value) * train.dt
    if train.channels == 1:
        return cycles
    # I − iQ turns the tone the other way, so take the sign that brings the states' difference to rest.
    return max(cycles, -cycles, key=lambda c: (_coarse(demodulate(means - means.mean(axis=0), c)) ** 2).sum())


def tune(
    train: Records, frontend: Frontend, reservoir: KerrReservoir, settings: HeadSettings
) -> tuple[Frontend, HeadSettings]:
    """Choose the reservoir's timescale, the gain and the window of the loss."""
    bins = train.samples // frontend.width
    settings = replace(settings, bias=settings.bias is not False)
    lifetime = 2 / float(reservoir.gamma.log().mean().exp())

    def candidate(end: float, lifetimes: float, gain: float) -> Frontend:
        return replace(frontend, axes=gain * frontend.axes, step=lifetimes * lifetime / (end * bins))

    if len(train) < _SEARCH_SHOTS:
        window = settings.window or _DEFAULT_WINDOW
        return candidate(window[1], _DEFAULT_LIFETIMES, _DEFAULT_GAIN), replace(settings, window=window)

    shots = train[stratified_order(train.labels, seed=0)[:_MOST_SEARCH_SHOTS]]
    signal, scores = as_input(frontend(shots.traces)), {}

    def window_to(end: float) -> HeadSettings:
        return replace(settings, window=settings.window or (_WINDOW_START * end, end))

    def quality(choice: tuple[float, ...]) -> float:
        if choice not in scores:
            span, step = window_to(choice[0]).span(bins), candidate(*choice).step
            scores[choice] = _trial(reservoir, choice[2] * signal[:, : span.stop], step, span, shots, settings)
        return scores[choice]

    # One coordinate at a time, twice over.
    ends = [settings.window[1]] if settings.window else [end for end in _ENDS if end * bins >= 2]
    end, lifetimes, gain = ends[0], _DEFAULT_LIFETIMES, _DEFAULT_GAIN
    for _ in range(2):
        end = max(ends, key=lambda value: quality((value, lifetimes, gain)))
        lifetimes, gain = max(((a, b) for a in _LIFETIMES for b in _GAINS), key=lambda pair: quality((end, *pair)))
    return candidate(end, lifetimes, gain), window_to(end)


@torch.no_grad()
def _trial(
    reservoir: KerrReservoir,
    signal: np.ndarray,
    step: float,
    span: slice,
    shots: Records,
    settings: HeadSettings,
) -> float:
    """The soft accuracy of a quick fit. Every trial has the same few parameters, so none needs held-out shots."""
    solver = "fused" if reservoir.gamma.device.type == "cpu" else "torchdiffeq"
    times = np.unique(np.linspace(span.start, span.stop - 1, 3).astype(int))
    features = design_matrix(reservoir(signal, step, solver=solver)[:, times].cpu().numpy(), bool(settings.bias))
    states = len(shots.states)
    prior = ridge(states, 2 * reservoir.nodes, settings.penalty(len(shots)), bool(settings.bias))
    fit = NewtonFit(CrossEntropy(features, shots.labels, prior))
    fit.run(25)
    scores = (full_matrix(fit.vector, states, reservoir.nodes) @ features).reshape(states, len(times), -1).T
    return float(soft_accuracy(scores, shots.labels).mean())
