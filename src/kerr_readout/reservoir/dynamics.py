"""Integrating the network, with a step that is refined until it is accurate."""

from collections.abc import Callable

import torch
from torch import Tensor

from kerr_readout.errors import InputError, IntegrationError
from kerr_readout.reservoir.equation import Coefficients, Network, coefficients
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
    channels = torch.view_as_real(signal.resolve_conj()).flatten(2) if signal.is_complex() else signal
    channels = channels.to(network.gamma.dtype).permute(1, 2, 0)
    _require_finite(channels)
    start = channels.new_zeros(2 * len(network.gamma), len(signal)) if state is None else state.to(channels).T
    rates = coefficients(network, dt, channels.shape[1])
    solve = _solve(rates, channels, start, solver)
    chooses_its_step = solver.method in ADAPTIVE
    steppings = [None] if chooses_its_step else rates.steppings(rate_limit, _MAX_SUBSTEPS)
    for stepping in steppings:
        if (states := solve(stepping)) is not None:
            return states.permute(2, 0, 1)
    raise IntegrationError(
        f"The reservoir cannot be integrated, even with {_MAX_SUBSTEPS} steps a sample: the input reaches "
        f"{channels.abs().max():.3g} and γ·dt is {network.gamma.max() * dt:.3g}. Scale the input down, or lower "
        "mu, nonlinearity or gamma."
    )


def _solve(rates: Coefficients, signal: Tensor, start: Tensor, solver: Solver) -> Callable[..., Tensor | None]:
    # Each solver is imported on use: both are slow to load.
    if solver.name == "fused":
        from kerr_readout.reservoir.fused import FusedSolve

        return FusedSolve(rates, signal, start)
    from kerr_readout.reservoir.ode import OdeSolve

    return OdeSolve(rates, signal, start, solver)


def _require_finite(channels: Tensor) -> None:
    # The sum is far quicker, and clears nearly every input.
    if not channels.detach().sum().isfinite() and not channels.isfinite().all():
        raise InputError("The reservoir's input holds NaN or infinite samples.")
