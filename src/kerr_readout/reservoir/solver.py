"""How the network is integrated: the choice of a solver, and the default one, torchdiffeq."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kerr_readout.errors import SettingError, require_choice, require_positive
from kerr_readout.reservoir.equation import Coefficients, Stepping

SOLVERS = ("torchdiffeq", "fused")
FIXED_STEP = ("rk4", "euler", "midpoint", "heun2", "heun3")
ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")

# Backpropagating through one odeint call costs the square of its length, so long inputs go in pieces.
_SEGMENT = 32


@dataclass(frozen=True)
class Solver:
    """How the network is integrated. Wherever a `solver` is asked for, a name alone will do too.

    Attributes:
        name: "torchdiffeq", or "fused": its default steps as one single-precision CPU loop.
        method: torchdiffeq's method: rk4, euler, midpoint, heun2 or heun3, whose step is halved until it resolves the
            network's rates; or the adaptive dopri5, dopri8, bosh3, fehlberg2 or adaptive_heun.
        rtol: The relative tolerance of an adaptive method.
        atol: Its absolute tolerance.
        adjoint: Take gradients by `odeint_adjoint`, which keeps one state a sample and no inner steps.
    """

    name: str = "torchdiffeq"
    method: str = "rk4"
    rtol: float = 1e-5
    atol: float = 1e-6
    adjoint: bool = False

    def __post_init__(self) -> None:
        require_choice("solver", self.name, SOLVERS)
        require_choice("method", self.method, FIXED_STEP + ADAPTIVE)
        require_positive("rtol", self.rtol)
        require_positive("atol", self.atol)
        if self.name == "fused" and (self.method != "rk4" or self.adjoint):
            raise SettingError("solver", "fused takes RK4 steps and has its own adjoint. Use torchdiffeq for others.")

    @classmethod
    def of(cls, choice: "str | Solver | None") -> "Solver":
        return choice if isinstance(choice, Solver) else cls(choice or "torchdiffeq")


def usable(choice: str | Solver | None, device: str, single_precision: bool = True) -> Solver:
    """The choice, or with none the fastest. torchdiffeq takes over wherever the fused loop cannot run."""
    solver = Solver.of(choice or "fused")
    return Solver() if solver.name == "fused" and not (device == "cpu" and single_precision) else solver


@dataclass(frozen=True, eq=False)
class OdeSolve:
    """A solve from `start` under a signal (samples, channels, shots), with `rates` a sample."""

    rates: Coefficients
    signal: Tensor
    start: Tensor
    solver: Solver

    def __call__(self, stepping: Stepping | None) -> Tensor | None:
        """States (samples, 2K, shots), or None if the step is too long. An adaptive method takes no `stepping`."""
        from torchdiffeq import odeint, odeint_adjoint  # slow to import, and a prediction does without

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
