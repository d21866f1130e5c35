"""Fitting a head to a frozen reservoir."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from kerr_readout.errors import InputError, SettingError
from kerr_readout.readout import calibration
from kerr_readout.readout.classifier import choose_readout
from kerr_readout.readout.frontend import Frontend
from kerr_readout.readout.head import HeadSettings, LinearHead
from kerr_readout.readout.model import Readout
from kerr_readout.readout.newton import NewtonFit
from kerr_readout.readout.objective import CrossEntropy, design_matrix, ridge
from kerr_readout.records.records import Records
from kerr_readout.records.splits import stratified_order
from kerr_readout.records.units import SIMULATION_UNIT
from kerr_readout.reservoir.network import KerrReservoir

# Runs a fit to convergence, or for at most so many steps.
Driver = Callable[[LinearHead, NewtonFit, int], None]

# Past this many (shot, time) points, the loss takes every n-th time: neighbours are almost the same.
_MOST_POINTS = 500_000
# Shots integrated at once, and the most that choose the readout time.
_SHOTS_AT_ONCE = 4096


def plain_loop(head: LinearHead, fit: NewtonFit, max_steps: int) -> None:
    """The steps that Lightning would take, without a Trainer: for work that fits hundreds of heads."""
    fit.run(max_steps)


def fit_readout(
    train: Records,
    reservoir: KerrReservoir,
    head: HeadSettings | None = None,
    *,
    calibrate: bool | None = None,
    intermediate_frequency: float | str | None = None,
    solver: str = "torchdiffeq",
    driver: Driver | None = None,
) -> Readout:
    """Fit W_o and φ, and choose the readout time, from these shots alone. The reservoir is not changed.

    Args:
        train: Labelled shots.
        reservoir: The frozen network.
        head: The loss and its penalty.
        calibrate: Derive offset, rotation, gain and timescale from the shots. None does so unless they are
            simulated, when the currents go in as they are and γ is in units of κ.
        intermediate_frequency: Demodulate at this frequency, such as "50MHz".
        solver: "torchdiffeq" or "fused".
        driver: What runs the fit; None is a Lightning Trainer.
    """
    train.require_trainable()
    settings, frontend = head or HeadSettings(), Frontend.identity(train.channels, train.dt)
    if calibrate is None:
        calibrate = train.time_unit != SIMULATION_UNIT or intermediate_frequency is not None
    if calibrate:
        frontend = calibration.derive_frontend(train, intermediate_frequency)
    elif intermediate_frequency is not None:
        raise SettingError("intermediate_frequency", "is part of the calibration, which is switched off.")
    if reservoir.inputs != frontend.inputs:
        raise InputError(
            f"{train.channels} channel(s) need a reservoir with {frontend.inputs} input(s), and this one has "
            f"{reservoir.inputs}. Set inputs={frontend.inputs}."
        )
    if calibrate:
        frontend, settings = calibration.tune(train, frontend, reservoir, settings)
    linear = LinearHead(len(train.states), reservoir.nodes, bool(settings.bias)).to(reservoir.gamma.device)
    readout = Readout(frontend, reservoir, linear, train.states, train.dt, train.time_unit, train.samples, 0, settings)

    order = stratified_order(train.labels, seed=0) if len(train) > _SHOTS_AT_ONCE else np.arange(len(train))
    quadratures = readout.quadratures(train.traces[order[:_SHOTS_AT_ONCE]], solver=solver)
    features = head_features(readout, train.traces[order], solver, quadratures)
    prior = ridge(len(train.states), 2 * reservoir.nodes, settings.penalty(len(train)), bool(settings.bias))
    run_fit(readout, NewtonFit(CrossEntropy(features, train.labels[order], prior)), driver)
    with torch.no_grad():
        scores = linear(quadratures).cpu().numpy()
    # A head is only meant for the times it was fitted on.
    labels, span = train.labels[order[:_SHOTS_AT_ONCE]], settings.span(len(readout.ends))
    readout.readout_index = choose_readout(scores, labels, span)[0]
    remember_training(readout, train, features, (scores[:, readout.readout_index].argmax(axis=1) != labels).mean())
    return readout


def head_features(readout: Readout, traces: np.ndarray, solver: str, first: torch.Tensor | None = None) -> np.ndarray:
    """The points of the head's loss, (features, points). `first` is the first batch's response, if known."""
    span = readout.settings.span(len(readout.ends))
    stride = -(-len(traces) * (span.stop - span.start) // _MOST_POINTS)
    times = np.arange(span.stop - 1, span.start - 1, -stride)
    parts = []
    for start in range(0, len(traces), _SHOTS_AT_ONCE):
        batch = traces[start : start + _SHOTS_AT_ONCE]
        response = first if first is not None and not start else readout.quadratures(batch, solver=solver)
        parts.append(response.cpu().numpy()[:, times])
    return design_matrix(np.concatenate(parts), readout.head.bias is not None)


def run_fit(readout: Readout, fit: NewtonFit, driver: Driver | None) -> None:
    if driver is None:
        from kerr_readout.readout.lightning import LightningDriver  # slow to import

        driver = LightningDriver()
    driver(readout.head, fit, readout.settings.max_steps)
    fit.warn_if_unfinished()
    readout.head.set_vector(fit.vector)
    readout.notes |= {"loss": fit.loss, "converged": fit.converged}


def remember_training(readout: Readout, train: Records, features: np.ndarray, error: float) -> None:
    """Keep the few statistics that a later refit or a check of new data needs."""
    readout.notes["train_shots"] = len(train)
    readout.reference = {
        "power": np.array([np.einsum("fp,fp->", features, features) / features.size]),
        "error": np.array([error]),
        "state_means": readout.frontend(train.state_means()),
        "spread": np.array([calibration.spread(readout.frontend, train.traces)]),
    }


def with_own_head(readout: Readout) -> Readout:
    """A copy that can be refitted without touching the original."""
    return replace(readout, head=copy.deepcopy(readout.head), notes=dict(readout.notes))
