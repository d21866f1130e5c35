"""A design on labelled shots, from start to finish."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from kerr_readout.classifier import checks
from kerr_readout.classifier.base import fit_prepared
from kerr_readout.classifier.calibration import Provenance
from kerr_readout.classifier.evaluation import fidelity_on
from kerr_readout.classifier.odds import OddsCurve
from kerr_readout.classifier.preparation import Prepared, prepare
from kerr_readout.classifier.reading import Inputs
from kerr_readout.classifier.timing import confidence_scale
from kerr_readout.design.module import Examples
from kerr_readout.design.rounds import Search, reservoir_of
from kerr_readout.design.settings import DesignSettings
from kerr_readout.errors import warn
from kerr_readout.readout.head import HeadSettings
from kerr_readout.readout.model import Readout, plain_loop, refit_reference
from kerr_readout.records.copies import SeenShots, without_copies
from kerr_readout.records.records import Records, bin_samples, require_finite
from kerr_readout.reservoir.equation import inputs_for
from kerr_readout.reservoir.network import KerrReservoir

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

    Args:
        train: The shots that the gradient sees.
        validation: The shots that choose among rounds.
        settings: What may change, and how long to search.
        calibrate: As for `fit_readout`.
        intermediate_frequency: As for `fit_readout`.
        device: Where torchdiffeq runs.
        resume_dir: Each finished round is kept here, and the same call picks up after the last.
        on_round: Called with each round's number and validation loss.
        progress: Show progress bars.
        trainer: Arguments of each round's Lightning Trainer. `{"strategy": "ddp", "devices": 2}` shares each batch
            between two processes.
    """
    settings = settings or DesignSettings()
    validation = validation.with_states(train.states)
    validation.require_every_state("validation")
    checks.require_shape(train.traces.shape[1:], validation.traces.shape[1:])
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
    readout = replace(
        frame,
        reservoir=reservoir_of(best),
        head=coarse.head_of(best),
        seen=seen.adding(validation.traces),
        provenance=Provenance(design_shots=len(train) + len(validation)),
    )
    fidelity = finish(readout, prepared.raw, validation)
    readout.notes = {"design_shots": len(train), "validation_shots": len(validation), "validation_fidelity": fidelity}
    return readout


def reading_at(end: float, bins: int) -> tuple[HeadSettings, int]:
    """The settings and the readout index of a head that decides at this share of the front end's bins."""
    settings = HeadSettings(bias=True, window=(max(0.0, end - _WINDOW), end))
    return settings, settings.span(bins).stop - 1


def finish(readout: Readout, train: Records, validation: Records) -> float:
    """Calibrate the confidence, which the design's loss leaves too high, and return the validation fidelity."""
    shots = validation.at_most(_CONFIDENCE_SHOTS)
    parts = [Inputs(chunk.traces).of([readout])[0][0] for chunk in shots.chunks()]
    scores = np.concatenate([readout.conditioned_scores(part) for part in parts])
    scale = confidence_scale(scores[:, readout.readout_index].astype(float), shots.labels)
    for parameter in (readout.head.weights, readout.head.bias):
        if parameter is not None:
            parameter.data *= scale
    worth = readout.provenance.train_shots if readout.provenance.twin_shots else None
    readout.odds = OddsCurve.of_other_shots(shots.labels, scale * scores, readout.readout_index, worth)
    fidelity = fidelity_on(readout, validation)
    features = readout.features(train.at_most(_FEATURE_SHOTS).traces, None)
    readout.reference = refit_reference(features, 1 - fidelity) | checks.reference_of(train, readout.calibration)
    return fidelity


def _frame(prepared: Prepared, settings: DesignSettings) -> Readout:
    """A random network's readout, for its front end and readout time."""
    reservoir = KerrReservoir.random(
        settings.nodes, inputs=inputs_for(prepared.frontend.components), seed=settings.seed
    )
    window = None if settings.readout is None else (_FRAME_WINDOW_START * settings.readout, settings.readout)
    frame = Readout(reservoir, HeadSettings(window=window), solver="fused", driver=plain_loop)
    fit_prepared(frame, replace(prepared, raw=prepared.raw.at_most(_FRAME_HEAD_SHOTS)))
    head_settings, readout_index = reading_at((frame.settings.window or (0, 1))[1], len(frame.ends))
    return replace(frame, solver=None, settings=head_settings, readout_index=readout_index)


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
