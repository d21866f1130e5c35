"""The network's equation in real quadratures: what every solver integrates."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

# A node whose Kerr shift is s responds to a small change at rates of up to this times s.
_RATE_A_SHIFT = 3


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
    """The equation of `kernels.kerr`, per step."""

    decay: Tensor
    kerr: Tensor
    coupling: Tensor
    feed: Tensor  # (2K, real input channels)

    def _linear_rates(self) -> Tensor:
        return self.decay.detach() + torch.linalg.vector_norm(self.coupling.detach(), dim=1)

    def fastest_rate(self, peak: Tensor) -> float:
        """The fastest local rate a step, given each node's peak x² + y²."""
        shifts = self.kerr.detach().abs() * peak
        return float((self._linear_rates() + _RATE_A_SHIFT * shifts).max())

    def steppings(self, rate_limit: float, most_substeps: int) -> Iterator[Stepping]:
        """Ever finer cuts of this step in which `fastest_rate` can stay within the limit."""
        linear = self._linear_rates()
        fastest = float(linear.max())
        for substeps in (2**halvings for halvings in range(most_substeps.bit_length())):
            if fastest / substeps <= rate_limit:
                yield Stepping(substeps, (rate_limit - linear / substeps) / _RATE_A_SHIFT)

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
