"""The network through torchdiffeq: the default solver, on any device and in any precision."""

import torch
from torch import Tensor
from torchdiffeq import odeint

from kerr_readout.reservoir.dynamics import Coefficients

# Backpropagating through one odeint call costs the square of its length, so long inputs go in pieces.
_SEGMENT = 32


def solve(step: Coefficients, signal: Tensor, start: Tensor, substeps: int) -> tuple[Tensor, Tensor]:
    """States (samples, 2K, shots) for a signal (samples, channels, shots), and each node's peak x² + y²."""
    pair = torch.eye(2, dtype=start.dtype, device=start.device)
    times_i = start.new_tensor([[0, -1], [1, 0]])
    linear = -torch.kron(torch.diag(step.decay), pair) - torch.kron(step.coupling.contiguous(), times_i)
    node_power = torch.kron(torch.diag(torch.ones_like(step.kerr)), torch.ones_like(pair))
    kerr = torch.kron(torch.diag(step.kerr), times_i)

    def advance(state: Tensor, drives: tuple[Tensor, ...]) -> Tensor:
        def slope(time: Tensor, x: Tensor) -> Tensor:
            drive = drives[int(time) // substeps]
            return torch.addcmul(torch.addmm(drive, linear, x), node_power @ (x * x), kerr @ x)

        # Time counts steps, so the grid is exact; perturb keeps the next sample out of a step's last stage.
        times = torch.arange(len(drives) + 1, dtype=start.dtype, device=start.device) * substeps
        return odeint(slope, state, times, method="rk4", options={"step_size": 1.0, "perturb": True})[1:]

    pieces, peaks, state = [], [], start.contiguous()
    for segment in signal.split(_SEGMENT):
        piece = advance(state, (step.feed @ segment.contiguous()).unbind())
        pieces.append(piece)
        peaks.append(piece.detach().square().unflatten(1, (-1, 2)).sum(dim=2).amax(dim=(0, 2)))
        state = piece[-1]
    return torch.cat(pieces), torch.stack(peaks).amax(dim=0)
