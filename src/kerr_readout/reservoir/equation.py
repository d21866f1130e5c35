"""The network's equation in real quadratures: what every solver integrates."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from kerr_readout.errors import InputError, IntegrationError

# A node whose Kerr shift is s responds to a small change at rates of up to this times s.
_RATE_A_SHIFT = 3
# Bound on (fastest local rate) × step in the brightest shot. RK4's error per step is then below 1e-3 there.
RATE_LIMIT = 0.6
_MOST_SUBSTEPS = 128


class Network(NamedTuple):
    """W_R, W_I, Λ and γ as plain tensors, which may carry gradients."""

    coupling: Tensor
    input_weights: Tensor
    nonlinearity: Tensor
    gamma: Tensor

    def coupling_rates(self) -> Tensor:
        """Δ_k on the diagonal and g_kl off it."""
        roots = self.gamma.sqrt()
        return torch.outer(roots, roots) * self.coupling / 2


class Stepping(NamedTuple):
    """Steps a sample. They are short enough while each node's Kerr shift a step stays within `most_shifts`."""

    substeps: int
    most_shifts: Tensor


class Coefficients(NamedTuple):
    """The equation of `fused`, per step."""

    decay: Tensor
    kerr: Tensor
    coupling: Tensor
    feed: Tensor  # (2K, real input channels)

    def linear_rates(self) -> Tensor:
        return self.decay.detach() + torch.linalg.vector_norm(self.coupling.detach(), dim=1)

    def fastest_rate(self, peak: Tensor) -> float:
        """The fastest local rate a step, given each node's peak x² + y²."""
        shifts = self.kerr.detach().abs() * peak
        return float((self.linear_rates() + _RATE_A_SHIFT * shifts).max())

    def matrices(self) -> tuple[Tensor, Tensor, Tensor]:
        """A, P and K of x' = A x + (P x²) (K x) + drive."""
        pair, times_i = self.decay.new_tensor([[1, 0], [0, 1]]), self.decay.new_tensor([[0, -1], [1, 0]])
        linear = -torch.kron(torch.diag(self.decay), pair) - torch.kron(self.coupling.contiguous(), times_i)
        node_power = torch.kron(torch.diag(torch.ones_like(self.kerr)), torch.ones_like(pair))
        return linear, node_power, torch.kron(torch.diag(self.kerr), times_i)


def inputs_for(channels: int) -> int:
    """The network inputs that real channels make: each pair is one complex input, I + iQ."""
    return (channels + 1) // 2


def coefficients(network: Network, step: float, channels: int) -> Coefficients:
    """For real `channels`: one to each input, or else pairs that drive an input's two quadratures."""
    decay = network.gamma * (step / 2)
    parts = torch.eye(2, 1 if channels == network.input_weights.shape[1] else 2, dtype=decay.dtype, device=decay.device)
    feed = torch.kron((2**0.5 * decay[:, None] * network.input_weights).contiguous(), parts)[:, :channels]
    return Coefficients(decay, decay * network.nonlinearity / 2, network.coupling_rates() * step, feed)


class InitialValueProblem(NamedTuple):
    """What a solver takes: the `rates` a sample, a signal (samples, channels, shots), and a `start` (2K, shots)."""

    rates: Coefficients
    signal: Tensor
    start: Tensor
    rate_limit: float

    @classmethod
    def of(
        cls, network: Network, signal: Tensor, dt: float, state: Tensor | None, rate_limit: float = RATE_LIMIT
    ) -> Self:
        """From a signal (shots, samples, channels), real or complex, and a state (shots, 2K) or rest."""
        channels = torch.view_as_real(signal.resolve_conj()).flatten(2) if signal.is_complex() else signal
        channels = channels.to(network.gamma.dtype).permute(1, 2, 0)
        # The sum is far quicker, and clears nearly every input.
        if not channels.detach().sum().isfinite() and not channels.isfinite().all():
            raise InputError("The reservoir's input holds NaN or infinite samples.")
        start = channels.new_zeros(2 * len(network.gamma), len(signal)) if state is None else state.to(channels).T
        return cls(coefficients(network, dt, channels.shape[1]), channels, start, rate_limit)

    def steppings(self) -> Iterator[Stepping]:
        """Ever finer cuts of a sample in which the fastest rate can stay within the limit."""
        linear = self.rates.linear_rates()
        fastest = float(linear.max())
        for substeps in (2**halvings for halvings in range(_MOST_SUBSTEPS.bit_length())):
            if fastest / substeps <= self.rate_limit:
                yield Stepping(substeps, (self.rate_limit - linear / substeps) / _RATE_A_SHIFT)

    def too_fast(self) -> IntegrationError:
        return IntegrationError(
            f"The reservoir cannot be integrated, even with {_MOST_SUBSTEPS} steps a sample: the input reaches "
            f"{self.signal.abs().max():.3g} and γ·dt is {2 * self.rates.decay.max():.3g}. Scale the input down, or "
            "lower mu, nonlinearity or gamma."
        )
