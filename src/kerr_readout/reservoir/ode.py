"""The network through torchdiffeq: the default solver, on any device and in any precision."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint, odeint_adjoint

from kerr_readout.reservoir.equation import Coefficients, Stepping
from kerr_readout.reservoir.solver import FIXED_STEP, Solver

# Backpropagating through one odeint call costs the square of its length, so long inputs go in pieces.
_SEGMENT = 32


@dataclass(frozen=True, eq=False)
class OdeSolve:
    """A solve from `start` under a signal (samples, channels, shots), with `rates` a sample."""

    rates: Coefficients
    signal: Tensor
    start: Tensor
    solver: Solver

    def __call__(self, stepping: Stepping | None) -> Tensor | None:
        """States (samples, 2K, shots), or None if the step is too long. An adaptive method takes no `stepping`."""
        solver = self.solver
        substeps = stepping.substeps if stepping else 1
        step = Coefficients(*(rate / substeps for rate in self.rates))
        linear, node_power, kerr = step.matrices()
        is_fixed = solver.method in FIXED_STEP
        # Time counts steps, so the grid is exact; perturb keeps the next sample out of a step's last stage.
        options: dict[str, Any] = {"options": {"step_size": 1.0, "perturb": True}} if is_fixed else {}
        options |= {"method": solver.method, "rtol": solver.rtol, "atol": solver.atol}

        def advance(state: Tensor, drives: tuple[Tensor, ...]) -> Tensor:
            def slope(time: Tensor, x: Tensor) -> Tensor:
                drive = drives[int(time) // substeps if len(drives) > 1 else 0]
                return torch.addcmul(torch.addmm(drive, linear, x), node_power @ (x * x), kerr @ x)

            times = torch.arange(len(drives) + 1, dtype=state.dtype, device=state.device) * substeps
            if solver.adjoint:
                return odeint_adjoint(slope, state, times, adjoint_params=(linear, kerr, *drives), **options)[1:]
            return odeint(slope, state, times, **options)[1:]

        pieces, state = [], self.start.contiguous()
        # The input jumps at every sample, so an adaptive or backward solve starts afresh at each.
        for segment in self.signal.split(_SEGMENT if is_fixed and not solver.adjoint else 1):
            piece = advance(state, (step.feed @ segment.contiguous()).unbind())
            if stepping and not _is_resolved(piece, step, stepping):
                return None
            pieces.append(piece)
            state = piece[-1]
        return torch.cat(pieces)


@torch.no_grad()
def _is_resolved(states: Tensor, step: Coefficients, stepping: Stepping) -> bool:
    peaks = states.square().unflatten(1, (-1, 2)).sum(dim=2).amax(dim=(0, 2))
    return bool((step.kerr.abs() * peaks <= stepping.most_shifts).all())
