"""Integrating the network, with a step that is refined until it is accurate."""

from functools import partial

import torch
from torch import Tensor

from kerr_readout.errors import InputError, IntegrationError
from kerr_readout.reservoir.equation import Network, coefficients
from kerr_readout.reservoir.solver import ADAPTIVE, Solver

# Bound on (fastest local rate) × step in the brightest shot. RK4's error per step is then below 1e-3 there.
_RATE_LIMIT = 0.6
_MAX_SUBSTEPS = 128


def integrate(
    network: Network,
    signal: Tensor,
    dt: float,
    state: Tensor | None,
    solver: str | Solver,
    rate_limit: float = _RATE_LIMIT,
) -> Tensor:
    """Quadratures (shots, samples, 2K) for a signal (shots, samples, channels), real or complex."""
    solver = Solver.of(solver)
    # Each solver is imported on use: both are slow to load.
    if solver.name == "fused":
        from kerr_readout.reservoir.fused import solve
    else:
        from kerr_readout.reservoir import ode

        solve = partial(ode.solve, solver=solver)

    channels = torch.view_as_real(signal.resolve_conj()).flatten(2) if signal.is_complex() else signal
    channels = channels.to(network.gamma.dtype).permute(1, 2, 0)
    start = channels.new_zeros(2 * len(network.gamma), len(signal)) if state is None else state.to(channels).T
    if solver.method in ADAPTIVE:
        _require_finite(channels)
        return solve(coefficients(network, dt, channels.shape[1]), channels, start, 1)[0].permute(2, 0, 1)
    substeps = 1
    while substeps <= _MAX_SUBSTEPS:
        step = coefficients(network, dt / substeps, channels.shape[1])
        if step.fastest_rate(0.0) <= rate_limit:
            states, peak = solve(step, channels, start, substeps)
            if step.fastest_rate(peak) <= rate_limit:
                return states.permute(2, 0, 1)
            _require_finite(channels)
        substeps *= 2
    raise IntegrationError(
        f"The reservoir cannot be integrated, even with {_MAX_SUBSTEPS} steps a sample: the input reaches "
        f"{channels.abs().max():.3g} and γ·dt is {network.gamma.max() * dt:.3g}. Scale the input down, or lower "
        "mu, nonlinearity or gamma."
    )


def _require_finite(channels: Tensor) -> None:
    if not channels.isfinite().all():
        raise InputError("The reservoir's input holds NaN or infinite samples.")
