"""How the network is integrated: the choice of a solver, and the default one, torchdiffeq."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import torch
from torch import Tensor

from kerr_readout.defaults import preset
from kerr_readout.errors import SettingError, require_choice
from kerr_readout.reservoir.equation import RATE_LIMIT, Coefficients, InitialValueProblem, Network, Stepping
from kerr_readout.settings import Positive, one_of, validated

_ODE = preset("ode").ode

SOLVERS = ("torchdiffeq", "fused")
FIXED_STEP = ("rk4", "euler", "midpoint", "heun2", "heun3")
ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")

# Backpropagating through one odeint call costs the square of its length, so long inputs go in pieces.
_SEGMENT = 32


@validated
@dataclass(frozen=True)
class Solver:
    """How the network is integrated. Wherever a `solver` is asked for, a name alone will do too.

    Examples:
        >>> readout = kr.fit_readout(train, kr.KerrReservoir.random(), solver=kr.Solver(method="midpoint"))

    Attributes:
        name: "torchdiffeq", or "fused": its default steps as one single-precision CPU loop.
        method: torchdiffeq's method: rk4, euler, midpoint, heun2 or heun3, whose step is halved until it resolves the
            network's rates; or the adaptive dopri5, dopri8, bosh3, fehlberg2 or adaptive_heun.
        rtol: The relative tolerance of an adaptive method.
        atol: Its absolute tolerance.
        adjoint: Take gradients by `odeint_adjoint`, which keeps one state a sample and no inner steps.
    """

    name: str = "torchdiffeq"
    method: Annotated[str, one_of(*FIXED_STEP, *ADAPTIVE)] = "rk4"
    rtol: Positive = _ODE.rtol
    atol: Positive = _ODE.atol
    adjoint: bool = False

    def __post_init__(self) -> None:
        require_choice("solver", self.name, SOLVERS)
        if self.name == "fused" and (self.method != "rk4" or self.adjoint):
            raise SettingError("solver", "fused takes RK4 steps and has its own adjoint. Use torchdiffeq for others.")

    @classmethod
    def of(cls, choice: "str | Solver | None") -> "Solver":
        return choice if isinstance(choice, Solver) else cls(choice or "torchdiffeq")


def usable(choice: str | Solver | None, device: str, single_precision: bool = True) -> Solver:
    """The choice, or with none the fastest. torchdiffeq takes over wherever the fused loop cannot run."""
    solver = Solver.of(choice or "fused")
    return Solver() if solver.name == "fused" and not (device == "cpu" and single_precision) else solver


def integrate(
    network: Network,
    signal: Tensor,
    dt: float,
    state: Tensor | None,
    solver: str | Solver,
    rate_limit: float = RATE_LIMIT,
) -> Tensor:
    """As `KerrReservoir.forward`, for a network whose tensors may carry gradients."""
    solver = Solver.of(solver)
    return back_end(solver)(InitialValueProblem.of(network, signal, dt, state, rate_limit), solver)


def back_end(solver: Solver) -> Callable[[InitialValueProblem, Solver], Tensor]:
    if solver.name != "fused":
        return solve_by_torchdiffeq
    from kerr_readout.reservoir import fused  # slow to import

    return lambda problem, _: fused.solve(problem)


def solve_by_torchdiffeq(problem: InitialValueProblem, solver: Solver) -> Tensor:
    """The quadratures (shots, samples, 2K). A fixed step is halved until it resolves the network's rates."""
    from torchdiffeq import odeint, odeint_adjoint  # slow to import, and a prediction does without

    is_fixed = solver.method in FIXED_STEP
    # Time counts steps, so the grid is exact; perturb keeps the next sample out of a step's last stage.
    options: dict[str, Any] = {"options": {"step_size": 1.0, "perturb": True}} if is_fixed else {}
    options |= {"method": solver.method, "rtol": solver.rtol, "atol": solver.atol}
    for stepping in problem.steppings() if is_fixed else [None]:
        substeps = stepping.substeps if stepping else 1
        step = Coefficients(*(rate / substeps for rate in problem.rates))
        linear, node_power, kerr = step.matrices()
        pieces, state = [], problem.start.contiguous()
        # The input jumps at every sample, so an adaptive or backward solve starts afresh at each.
        for segment in problem.signal.split(_SEGMENT if is_fixed and not solver.adjoint else 1):
            drives = (step.feed @ segment.contiguous()).unbind()
            slope = partial(_slope, linear, node_power, kerr, drives, substeps)
            times = torch.arange(len(drives) + 1, dtype=state.dtype, device=state.device) * substeps
            if solver.adjoint:
                piece = odeint_adjoint(slope, state, times, adjoint_params=(linear, kerr, *drives), **options)[1:]
            else:
                piece = odeint(slope, state, times, **options)[1:]
            if stepping and not _is_resolved(piece, step, stepping):
                break
            pieces.append(piece)
            state = piece[-1]
        else:
            return torch.cat(pieces).permute(2, 0, 1)
    raise problem.too_fast()


def _slope(
    linear: Tensor, node_power: Tensor, kerr: Tensor, drives: tuple[Tensor, ...], substeps: int, time: Tensor, x: Tensor
) -> Tensor:
    drive = drives[int(time) // substeps if len(drives) > 1 else 0]
    return torch.addcmul(torch.addmm(drive, linear, x), node_power @ (x * x), kerr @ x)


@torch.no_grad()
def _is_resolved(states: Tensor, step: Coefficients, stepping: Stepping) -> bool:
    peaks = states.square().unflatten(1, (-1, 2)).sum(dim=2).amax(dim=(0, 2))
    return bool((step.kerr.abs() * peaks <= stepping.most_shifts).all())
