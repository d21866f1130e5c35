"""A network's design from start to finish: on labelled shots, or on a twin's."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from kerr_readout.data.copies import SeenShots, without_copies
from kerr_readout.data.records import Records, bin_samples, require_finite
from kerr_readout.defaults import preset
from kerr_readout.design.network.rounds import Examples, InputStage, Search, reservoir_of
from kerr_readout.design.network.settings import TAILORED, DesignSettings, warm_starts, with_effort
from kerr_readout.errors import SettingError, require_size, warn
from kerr_readout.methods.checks.new_shots import reference_of, require_layout
from kerr_readout.methods.classifier import fit_prepared
from kerr_readout.methods.contract import Provenance
from kerr_readout.methods.fidelity import confidence_scale
from kerr_readout.methods.frontend import Frontend
from kerr_readout.methods.odds import OddsCurve, softmax
from kerr_readout.methods.preparation import Prepared, prepare
from kerr_readout.methods.reading import Inputs
from kerr_readout.methods.score import fidelity_on
from kerr_readout.reservoir.equation import inputs_for
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import Readout, plain_loop, refit_reference
from kerr_readout.simulate.general.system import OpenSystem
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.twin.model import Twin

_USUAL = preset("shot_counts/design_simulated")

_SEARCH_BINS = 100
# Shots that the front end and the timescale come from.
_FRAME_SHOTS = 6000
# The random network that finds the timescale is fitted on so many, from this share of the readout time on.
_FRAME_HEAD_SHOTS = 1500
_FRAME_WINDOW_START = 0.9
# More shots than these change neither the confidence nor the power of the features.
_CONFIDENCE_SHOTS = 20_000
_FEATURE_SHOTS = 2000
# A refit's loss covers this share of the record before the readout time.
_WINDOW = 0.02

# The part of the record that is read lasts this long in the network's time, for which its limits are set.
_DURATION = 10.0
_PUMP_CORNERS = 5
# The network reads as early as costs the twin no more than this share of its errors.
_EARLY_COST = 0.01


def require_drift(drift: float) -> None:
    if not 0 <= drift < 1:
        raise SettingError("drift", f"is a relative error, from 0 to below 1; got {drift}.")


def _drifted(simulator: Simulator, drift: float) -> list[Simulator]:
    system = simulator.system
    if isinstance(system, OpenSystem):
        raise SettingError("drift", "varies χ and the drive, which your own operators do not name.")
    factors = itertools.product((1 - drift, 1.0, 1 + drift), repeat=2)
    return [replace(simulator, system=system.drifted(chi, drive)) for chi, drive in factors]


def design_shots(
    simulator: Simulator,
    train_shots: int = _USUAL.train_shots,
    test_shots: int = _USUAL.test_shots,
    *,
    drift: float = 0.0,
    seed: int = 0,
) -> tuple[Records, Records]:
    """The training and the validation shots that `design.py` simulates, for `design_readout`.

    Examples:
        >>> train, validation = kr.design_shots(kr.Simulator(kr.System()), 200, 100)

    Args:
        simulator: The device.
        train_shots: How many the gradient sees.
        test_shots: How many choose among rounds.
        drift: Share them among nine devices, with χ and the drive off by up to this share.
        seed: Of the shots.
    """
    require_drift(drift)
    devices = _drifted(simulator, drift) if drift else [simulator]

    for key, total in (("data.train_shots", train_shots), ("data.test_shots", test_shots)):
        require_size(key, total, len(simulator.system.states) * len(devices), "simulated shots")

    def shots(total: int, split: str) -> Records:
        parts = [
            device.records(math.ceil(total / len(devices)), seed=seed, split=f"{split} {index}" if drift else split)
            for index, device in enumerate(devices)
        ]
        return Records.concatenate(parts)

    return shots(train_shots, "design"), shots(test_shots, "validation")


def design_readout(
    train: Records,
    validation: Records,
    settings: DesignSettings | None = None,
    *,
    calibrate: bool | None = None,
    intermediate_frequency: float | str | None = None,
    device: str = "cpu",
    resume_dir: str | Path | None = None,
    on_round: Callable[[int, float], None] | None = None,
    progress: bool = False,
    trainer: dict[str, Any] | None = None,
) -> Readout:
    """Tune a network and its head on many shots. The result is an ordinary readout, which remembers those shots.

    Examples:
        >>> readout = kr.design_readout(train[:100], train[100:], kr.DesignSettings(steps=20, solver="fused"))

    Args:
        train: The shots that the gradient sees.
        validation: The shots that choose among rounds.
        settings: What may change, and how long to search.
        calibrate: Whether to derive the front end from the shots. None does so unless they are simulated.
        intermediate_frequency: Demodulate at this frequency, such as "50MHz". None looks for a tone.
        device: Where torchdiffeq runs.
        resume_dir: Each finished round is kept here, and the same call picks up after the last.
        on_round: Called with each round's number and validation loss.
        progress: Show progress bars.
        trainer: Arguments of each round's Lightning Trainer. `{"strategy": "ddp", "devices": 2}` shares each batch
            between two processes. With an object among them, such as a callback, no round is kept.
    """
    settings = settings or DesignSettings()
    validation = validation.with_states(train.states)
    validation.require_every_state("validation")
    require_layout(train, validation)
    for shots in (train, validation):
        require_finite(shots.traces)
    validation, reused = without_copies(validation, train)
    prepared = prepare(train.at_most(_FRAME_SHOTS), calibrate, intermediate_frequency)
    frame = _frame(prepared, settings)
    seen = SeenShots.none().adding(train.traces)
    for remark in (*prepared.remarks, *reused):
        warn(remark, stacklevel=2)

    def search(width: int) -> Search:
        pools = _examples(frame, train, width), _examples(frame, validation, width)
        return Search(*pools, settings, device, resume_dir, progress, trainer=trainer or {})

    coarse = search(-(-(frame.readout_index + 1) // _SEARCH_BINS))
    best = coarse.best(on_round)
    if settings.polish_steps:
        best = search(1).polished(best)
    provenance = Provenance(design_shots=len(train) + len(validation))
    calibration = replace(frame.calibration, seen=seen.adding(validation.traces), provenance=provenance)
    readout = Readout.of_parts(reservoir_of(best), coarse.head_of(best), frame.settings, calibration)
    fidelity = calibrate_head(readout, prepared.raw, validation)
    readout.notes = {"design_shots": len(train), "validation_shots": len(validation), "validation_fidelity": fidelity}
    return readout


def reading_at(end: float, bins: int) -> tuple[HeadSettings, int]:
    """The settings and the readout index of a head that decides at this share of the front end's bins."""
    settings = HeadSettings(bias=True, window=(max(0.0, end - _WINDOW), end))
    return settings, settings.span(bins).stop - 1


def calibrate_head(readout: Readout, train: Records, validation: Records) -> float:
    """Calibrate the confidence, which the design's loss leaves too high, and return the validation fidelity."""
    shots = validation.at_most(_CONFIDENCE_SHOTS)
    parts = [Inputs(chunk.traces).of([readout])[0][0] for chunk in shots.chunks()]
    scores = np.concatenate([readout.conditioned_scores(part) for part in parts])
    scale = confidence_scale(scores[:, readout.readout_index].astype(float), shots.labels)
    for parameter in (readout.head.weights, readout.head.bias):
        if parameter is not None:
            parameter.data *= scale
    provenance = readout.calibration.provenance
    worth = provenance.train_shots if provenance.twin_shots else None
    readout.odds = OddsCurve.of_other_shots(shots.labels, scale * scores, readout.readout_index, worth)
    fidelity = fidelity_on(readout, validation)
    features = readout.features(train.at_most(_FEATURE_SHOTS).traces, None)
    readout.reference = refit_reference(features, 1 - fidelity) | reference_of(train, readout.calibration)
    return fidelity


def _frame(prepared: Prepared, settings: DesignSettings) -> Readout:
    """A random network's readout, for its front end and readout time."""
    reservoir = KerrReservoir.random(
        settings.nodes, inputs=inputs_for(prepared.frontend.components), seed=settings.seed
    )
    window = None if settings.readout is None else (_FRAME_WINDOW_START * settings.readout, settings.readout)
    frame = Readout(reservoir, HeadSettings(window=window), solver="fused", driver=plain_loop)
    fit_prepared(frame, replace(prepared, raw=prepared.raw.at_most(_FRAME_HEAD_SHOTS)))
    frame.settings, frame.readout_index = reading_at((frame.settings.window or (0, 1))[1], len(frame.ends))
    return frame


def _examples(frame: Readout, records: Records, width: int) -> Examples:
    parts = []
    labels = []
    for chunk in records.chunks():
        traces, _, lost = frame.calibration.screen(chunk.traces)
        components = frame.frontend(traces)[~lost, : frame.readout_index + 1]
        # Zeros in front leave the network at rest, and make the last bin end at the readout time.
        parts.append(bin_samples(np.pad(components, ((0, 0), (-components.shape[1] % width, 0), (0, 0))), width))
        labels.append(torch.tensor(chunk.labels[~lost], dtype=torch.int64))
    targets = torch.nn.functional.one_hot(torch.cat(labels), len(records.states)).float()
    return Examples(torch.from_numpy(np.concatenate(parts)), torch.cat(labels), targets, frame.frontend.step * width)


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

    Examples:
        >>> readout = kr.tailor_readout(train, kr.DesignSettings(steps=20, solver="fused"))

    Args:
        train: The device's labelled shots: a few dozen to a few thousand.
        settings: What may change, and how long to search. None is the `tailored` preset.
        twin: A twin already fitted to `train`.
        calibrate: Whether to derive the front end from the shots. None does so unless they are simulated.
        intermediate_frequency: Demodulate at this frequency, such as "50MHz". None looks for a tone.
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
    frontend = _with_stage(twin.frontend, stage, bins, all_bins, search.train.step)
    calibration = replace(
        twin.calibration.made_from(Provenance(train_shots=len(train), twin_shots=drawn)),
        frontend=frontend,
        ends=frontend.ends(twin.samples),
        readout_index=readout_index,
        acquisition=train.acquisition,
    )
    readout = Readout.of_parts(reservoir_of(best), search.head_of(best), head_settings, calibration)
    real = replace(train, traces=twin.calibration.screen(train.traces).traces).with_states(twin.states)
    calibrate_head(readout, real, twin.sample(min(4000, 8_000_000 // (twin.samples * twin.channels)), settings.seed))
    return readout


def search_on(twin: Twin, settings: DesignSettings) -> Search:
    random = np.random.default_rng(settings.seed)
    bins = twin.edges[-1]
    bins = _enough_bins(twin, random) if settings.readout is None else max(2, round(settings.readout * bins))
    shots = int(np.clip(settings.batch * settings.steps, 4000, 160_000))
    train = _twin_examples(twin, shots, bins, random)
    validation = _twin_examples(twin, shots // 2, bins, random)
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


def _twin_examples(twin: Twin, shots: int, bins: int, random: np.random.Generator) -> Examples:
    """The targets are the twin's posterior given all its bins: right on average, and far steadier than labels."""
    labels = np.arange(shots) % len(twin.states)
    signals = [twin.conditioned_draws(part, random) for part in np.array_split(labels, -(-shots // 8192))]
    targets = np.concatenate([softmax(twin.conditioned_logits(signal)) for signal in signals]).astype(np.float32)
    signal = np.concatenate([signal[:, :bins] for signal in signals])
    return Examples(torch.from_numpy(signal), torch.from_numpy(labels), torch.from_numpy(targets), _DURATION / bins)
