"""The network through the fused, threaded CPU kernel: the steps of `ode`, equal to rounding."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kerr_readout.errors import SettingError
from kerr_readout.kernels import kerr
from kerr_readout.kernels.lanes import WIDTH, whole_tiles
from kerr_readout.reservoir.equation import Coefficients, Stepping
from kerr_readout.threads import share_out

# Steps of one tile that are worth waking another thread for.
_LEAST_SHARE = 500


class _Solution(NamedTuple):
    """The kernels' first arguments. The coefficients are those of one step, and the shots fill whole tiles."""

    decay: np.ndarray
    kerr: np.ndarray
    coupling: np.ndarray
    feed: np.ndarray
    signal: np.ndarray
    start: np.ndarray
    states: np.ndarray

    @property
    def tiles(self) -> int:
        return self.start.shape[1] // WIDTH


def _padded(values: Tensor) -> np.ndarray:
    """Contiguous, with the shot axis filled up to whole tiles."""
    source, shots = values.detach().numpy(), values.shape[-1]
    padded = np.empty((*values.shape[:-1], whole_tiles(shots)), np.float32)
    padded[..., :shots] = source
    padded[..., shots:] = 0
    return padded


def _integrated(
    rates: Coefficients, signal: np.ndarray, start: np.ndarray, stepping: Stepping, keeps_steps: bool
) -> _Solution | None:
    """None if the step is too long."""
    substeps = stepping.substeps
    most_shifts = stepping.most_shifts.numpy()
    step = {name: rate.detach().contiguous().numpy() / substeps for name, rate in rates._asdict().items()}
    states = np.empty((len(signal) * (substeps if keeps_steps else 1), *start.shape), np.float32)
    solution = _Solution(**step, signal=signal, start=start, states=states)
    least = _LEAST_SHARE / (len(signal) * substeps)
    resolved = share_out(lambda *tiles: kerr.integrate(*solution, substeps, most_shifts, *tiles), solution.tiles, least)
    return solution if all(resolved) else None


class _WithAdjoint(torch.autograd.Function):
    """Gives a finished solution its gradient with respect to the tensors that it came from."""

    @staticmethod
    def forward(context: Any, solution: _Solution, signal: Tensor, start: Tensor, *rates: Tensor) -> Tensor:
        context.solution = solution
        substeps = len(solution.states) // len(signal)
        return torch.from_numpy(solution.states[substeps - 1 :: substeps, :, : start.shape[1]])

    @staticmethod
    def backward(context: Any, *output_grads: Tensor) -> tuple[Tensor | None, ...]:
        solution: _Solution = context.solution
        nodes, shots = len(solution.decay), output_grads[0].shape[-1]
        state_grads = _padded(output_grads[0])
        drive_grads = np.zeros_like(state_grads)
        start_grad = np.zeros_like(solution.start)
        sums = np.zeros((solution.tiles, nodes, nodes + 2, WIDTH), np.float32)
        arrays = *solution, state_grads, drive_grads, start_grad, sums
        least = _LEAST_SHARE / len(solution.states)
        share_out(lambda *tiles: kerr.integrate_adjoint(*arrays, *tiles), solution.tiles, least)

        substeps = len(solution.states) // len(solution.signal)
        totals = sums.sum(axis=(0, 3)) / substeps
        feed_grad = (drive_grads @ solution.signal.mT).sum(axis=0) / substeps
        signal_grad = (solution.feed.T @ drive_grads)[..., :shots]
        grads = signal_grad, start_grad[:, :shots], totals[:, nodes], totals[:, nodes + 1], totals[:, :nodes], feed_grad
        return None, *map(torch.from_numpy, grads)


class FusedSolve:
    """As `ode.OdeSolve`."""

    def __init__(self, rates: Coefficients, signal: Tensor, start: Tensor) -> None:
        if start.device.type != "cpu" or start.dtype != torch.float32:
            problem = f"fused runs in float32 on the CPU, not in {start.dtype} on {start.device}. Use torchdiffeq."
            raise SettingError("solver", problem)
        self.rates = rates
        self.tensors = signal, start, *rates
        self.signal = _padded(signal)
        self.start = _padded(start)
        self.shots = start.shape[1]

    def __call__(self, stepping: Stepping) -> Tensor | None:
        # The adjoint needs the state after every step.
        needs_grad = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.tensors)
        solution = _integrated(self.rates, self.signal, self.start, stepping, keeps_steps=needs_grad)
        if solution is None:
            return None
        if needs_grad:
            return _WithAdjoint.apply(solution, *self.tensors)
        return torch.from_numpy(solution.states[..., : self.shots])
