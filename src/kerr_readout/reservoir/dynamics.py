"""The network's equation in real quadratures, integrated with a step that is refined until it is accurate."""

from typing import NamedTuple

import torch
from torch import Tensor

from kerr_readout.errors import InputError, require_choice

SOLVERS = ("torchdiffeq", "fused")
# Bound on (fastest local rate) × step in the brightest shot. RK4's error per step is then below 1e-3 there.
_RATE_LIMIT = 0.6
_MAX_SUBSTEPS = 128


class Network(NamedTuple):
    """W_R, W_I, Λ and γ as plain tensors, which may carry gradients."""

    coupling: Tensor
    input_weights: Tensor
    nonlinearity: Tensor
    gamma: Tensor

    def coupling_rates(self) -> Tensor:
        """Δ_k on the diagonal and g_kl off it."""
        return torch.outer(self.gamma.sqrt(), self.gamma.sqrt()) * self.coupling / 2


class Coefficients(NamedTuple):
    """The equation of `kernels.kerr`, per step."""

    decay: Tensor
    kerr: Tensor
    coupling: Tensor
    feed: Tensor  # (2K, real input channels)


def _coefficients(network: Network, step: float, complex_input: bool) -> Coefficients:
    decay = network.gamma * (step / 2)
    # A complex input's parts drive the two quadratures; a real one drives the first alone.
    parts = torch.eye(2, 2 if complex_input else 1, dtype=decay.dtype, device=decay.device)
    feed = torch.kron((2**0.5 * decay[:, None] * network.input_weights).contiguous(), parts)
    return Coefficients(decay, decay * network.nonlinearity / 2, network.coupling_rates() * step, feed)


def integrate(
    network: Network,
    signal: Tensor,
    dt: float,
    state: Tensor | None,
    solver: str,
    rate_limit: float = _RATE_LIMIT,
) -> Tensor:
    """Quadratures (shots, samples, 2K) for a signal (shots, samples, inputs)."""
    require_choice("solver", solver, SOLVERS)
    # Each solver is imported on use: both are slow to load.
    if solver == "fused":
        from kerr_readout.reservoir.fused import solve
    else:
        from kerr_readout.reservoir.ode import solve

    channels = torch.view_as_real(signal.resolve_conj()).flatten(2) if signal.is_complex() else signal
    channels = channels.to(network.gamma.dtype).permute(1, 2, 0)
    start = channels.new_zeros(2 * len(network.gamma), len(signal)) if state is None else state.to(channels).T
    substeps = 1
    while substeps <= _MAX_SUBSTEPS:
        step = _coefficients(network, dt / substeps, signal.is_complex())
        with torch.no_grad():
            linear_rate = step.decay + step.coupling.square().sum(dim=1).sqrt()
        if linear_rate.max() <= rate_limit:
            states, peak = solve(step, channels, start, substeps)
            if (linear_rate + 3 * step.kerr.abs() * peak).max() <= rate_limit:
                return states.permute(2, 0, 1)
            if not channels.isfinite().all():
                raise InputError("The reservoir's input holds NaN or infinite samples.")
        substeps *= 2
    raise InputError(
        f"The reservoir cannot be integrated, even with {_MAX_SUBSTEPS} steps a sample: the input reaches "
        f"{channels.abs().max():.3g} and γ·dt is {network.gamma.max() * dt:.3g}. Scale the input down, or lower "
        "mu, nonlinearity or gamma."
    )
