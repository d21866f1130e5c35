"""A network designed on a twin's shots."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from kerr_readout.classifier.calibration import Provenance
from kerr_readout.classifier.frontend import Frontend
from kerr_readout.classifier.odds import softmax
from kerr_readout.design.module import Examples, InputStage
from kerr_readout.design.rounds import Search, reservoir_of
from kerr_readout.design.search import finish, reading_at
from kerr_readout.design.settings import TAILORED, DesignSettings, with_effort
from kerr_readout.design.warm_starts import warm_starts
from kerr_readout.readout.model import Readout
from kerr_readout.records.records import Records
from kerr_readout.twin.model import Twin

# The part of the record that is read lasts this long in the network's time, for which its limits are set.
_DURATION = 10.0
_PUMP_CORNERS = 5
# The network reads as early as costs the twin no more than this share of its errors.
_EARLY_COST = 0.01


def tailor_readout(
    train: Records,
    settings: DesignSettings | None = None,
    *,
    twin: Twin | None = None,
    calibrate: bool | None = None,
    intermediate_frequency: float | str | None = None,
    device: str = "cpu",
    resume_dir: str | Path | None = None,
    progress: bool = False,
) -> Readout:
    """Fit a twin to a device's shots, and design a network on as many of the twin's own as it takes.

    The result is an ordinary readout. Its front end also adds a pump to the network's input, without which the
    network would treat a decay and its mirror image alike.

    Args:
        train: The device's labelled shots: a few dozen to a few thousand.
        settings: What may change, and how long to search. None is the `tailored` preset.
        twin: A twin already fitted to `train`.
        calibrate: As for `fit_readout`.
        intermediate_frequency: As for `fit_readout`.
        device: Where torchdiffeq runs.
        resume_dir: Each finished round is kept here, and the same call picks up after the last.
        progress: Show progress bars.
    """
    settings = settings or TAILORED
    twin = twin or Twin().fit(train, calibrate=calibrate, intermediate_frequency=intermediate_frequency)
    search = replace(search_on(twin, settings), device=device, resume_dir=resume_dir, progress=progress)
    best = search.best()
    best = search.polished(best) if search.settings.polish_steps else best

    bins = search.train.signal.shape[1]
    drawn = len(search.train.labels) + len(search.validation.labels)
    stage = search.stage_of(best)
    all_bins = len(twin.frontend.ends(twin.samples))
    head_settings, readout_index = reading_at(bins / all_bins, all_bins)
    readout = Readout(
        _with_stage(twin.frontend, stage, bins, all_bins, search.train.step),
        reservoir_of(best),
        search.head_of(best),
        twin.states,
        twin.dt,
        twin.time_unit,
        twin.samples,
        readout_index,
        head_settings,
        notes={"train_shots": len(train), "twin_shots": drawn},
        guard=twin.calibration.guard,
        seen=twin.calibration.seen,
        provenance=Provenance(train_shots=len(train), twin_shots=drawn),
        acquisition=train.acquisition,
    )
    real = replace(train, traces=twin.calibration.screen(train.traces).traces).with_states(twin.states)
    finish(readout, real, twin.sample(min(4000, 8_000_000 // (twin.samples * twin.channels)), settings.seed))
    return readout


def search_on(twin: Twin, settings: DesignSettings) -> Search:
    random = np.random.default_rng(settings.seed)
    bins = twin.edges[-1]
    bins = _enough_bins(twin, random) if settings.readout is None else max(2, round(settings.readout * bins))
    shots = int(np.clip(settings.batch * settings.steps, 4000, 160_000))
    train = _examples(twin, shots, bins, random)
    validation = _examples(twin, shots // 2, bins, random)
    starts = warm_starts(settings, len(twin.states), train.signal.shape[2])
    if starts and settings.warm_effort:
        settings = with_effort(settings, settings.warm_effort)
    return Search(train, validation, settings, corners=_PUMP_CORNERS, warm_starts=starts)


def _with_stage(frontend: Frontend, stage: InputStage, bins: int, all_bins: int, step: float) -> Frontend:
    """The front end with the design's mix and pump folded in. After its `bins`, the pump holds its last value."""
    axes = frontend.axes @ stage.mix.detach().double().numpy()
    pump = np.pad(stage.waveform(bins).detach().double().numpy(), ((0, all_bins - bins), (0, 0)), mode="edge")
    pulse = frontend.shift(all_bins) - frontend.centre - pump @ np.linalg.inv(axes)
    return replace(frontend, axes=axes, pulse=pulse, step=step)


def _enough_bins(twin: Twin, random: np.random.Generator) -> int:
    drawn = twin.conditioned_draws(np.arange(8000) % len(twin.states), random)
    errors = 1 - softmax(twin.conditioned_scores(drawn)).max(axis=2).mean(axis=0)
    return max(2, int(twin.edges[np.argmax(errors <= (1 + _EARLY_COST) * errors[-1])]))


def _examples(twin: Twin, shots: int, bins: int, random: np.random.Generator) -> Examples:
    """The targets are the twin's posterior given all its bins: right on average, and far steadier than labels."""
    labels = np.arange(shots) % len(twin.states)
    signals = [twin.conditioned_draws(part, random) for part in np.array_split(labels, -(-shots // 8192))]
    targets = np.concatenate([softmax(twin.conditioned_logits(signal)) for signal in signals]).astype(np.float32)
    signal = np.concatenate([signal[:, :bins] for signal in signals])
    return Examples(torch.from_numpy(signal), torch.from_numpy(labels), torch.from_numpy(targets), _DURATION / bins)
