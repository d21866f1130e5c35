"""The conditional state as ρ = Σ |l⟩⟨l| over a few kets, where a record keeps it nearly pure.

A sample maps each ket to several: one for each quadrature point of the current that was not detected, and more for
the qubits' jumps. They are then compressed back to a few.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from kerr_readout.quantum import resolution
from kerr_readout.quantum.density import measurement_series
from kerr_readout.quantum.operators import cavity_lowering, jump_operators, step_propagators
from kerr_readout.quantum.scheme import AMPLITUDE_FLOOR
from kerr_readout.quantum.system import System

# The weight that compression may drop in a time of 1/κ.
_DROPPED = 1e-4
# Rare events start only from the kets that hold all but this much of the weight.
_MINOR = 3e-3
# The rank is reviewed this often, in samples. In between, one step of subspace iteration follows the state.
_REVIEW = 8
_MOST_POINTS = 9


class RankTooHighError(Exception):
    """The full density matrix is the cheaper way."""


def _quadrature_points(system: System, dt: float, efficiency: float) -> int:
    """The Gauss–Hermite points, an odd number, that resolve the undetected current of any two pointer states."""
    reach = (1 - efficiency) * dt * resolution.collapse_rate(system)
    for points in range(1, _MOST_POINTS + 1, 2):
        if (4 * reach) ** points * math.factorial(points) / math.factorial(2 * points) <= 0.02 * reach * efficiency:
            return points
    raise RankTooHighError


class _Path(NamedTuple):
    point: int
    bridge: np.ndarray
    kets: Tensor
    share: float


def _norms(kets: Tensor) -> Tensor:
    return torch.linalg.vector_norm(torch.view_as_real(kets).flatten(1), dim=1)


class KetMap:
    """The scheme of `DensityMap` on kets (shots, rank, dimension), ordered by qubit state and then by photons."""

    def __init__(self, system: System, dt: float, cutoff: int, efficiency: float, device: str) -> None:
        self.dt, self.cutoff, self.efficiency, self.device = dt, cutoff, efficiency, device
        self.substeps, self.size = math.ceil(dt / resolution.longest_density_step(system) - 1e-9), len(system.states)
        if dt > resolution.longest_jump_step(system) * (1 + 1e-9) or self.substeps > 4:
            raise RankTooHighError
        self.step, self.weights = dt / self.substeps, efficiency**0.5 * system.quadratures
        order = np.arange(cutoff * self.size).reshape(cutoff, -1).T.ravel()
        self.half, self.full = (
            schedule.on_demand(lambda matrix: self._tensor(matrix.toarray()[np.ix_(order, order)].T))
            for schedule in step_propagators(system, cutoff, self.step)
        )
        self.jumps = self._tensor(dt**0.5 * jump_operators(system))
        lowering = cavity_lowering(cutoff)
        self.powers = self._tensor(np.stack([np.linalg.matrix_power(lowering.T, k) for k in range(min(cutoff, 12))]))
        self.points, chances = np.polynomial.hermite_e.hermegauss(_quadrature_points(system, dt, efficiency))
        self.chances = chances / chances.sum()
        # As in `DensityMap._bridges`. The middle point carries them for all the others.
        helmert = scipy.linalg.helmert(self.substeps) if system.model == "jc" else np.zeros((0, self.substeps))
        spread = (len(helmert) * self.step / self.chances[len(chances) // 2]) ** 0.5
        self.bridges = spread * np.concatenate([helmert, -helmert])

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.complex64, device=self.device)

    def follow(self, start: np.ndarray, currents: np.ndarray, coherences: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """After each sample: the kets (shots, rank, qubit states, photons), and their unnormalised ⟨d⟩."""
        kets = self._tensor(np.kron(start, np.eye(self.cutoff)[0])[:, None])
        ladder = self._tensor(np.tile(np.append(np.arange(1, self.cutoff) ** 0.5, 0), self.size)[:-1])
        field, major = np.zeros(len(start)), 1
        for sample in range(currents.shape[1]):
            step = sample * self.substeps
            kets = kets @ (self.full(step - 1) if step else self.half(0))
            grown = self._branches(kets, step, currents[:, sample], field, major)
            if sample < _REVIEW or sample % _REVIEW == 0:
                kets, major = self._reviewed(grown)
            else:
                kets = torch.linalg.qr(grown.conj() @ grown[:, : kets.shape[1]].mT).Q.mT @ grown
            torch.view_as_real(kets).div_(_norms(kets)[:, None, None, None]).add_(AMPLITUDE_FLOOR)
            # The sample ends half a step later. In the minor kets only the qubits' fast phases would show that.
            moved = kets.shape[1] if coherences else major
            final = torch.cat([kets[:, :moved] @ self.half(step + self.substeps - 1), kets[:, moved:]], dim=1)
            mean = torch.linalg.vecdot(final[..., :-1], final[..., 1:] * ladder).sum(dim=1)
            field = (mean.real / _norms(final) ** 2).cpu().numpy()
            yield final.unflatten(2, (self.size, -1)), mean

    def _paths(self, kets: Tensor, major: int) -> list[_Path]:
        """The first ones continue the old kets, in their order."""
        middle, still = len(self.points) // 2, np.zeros(self.substeps)
        bridged = [_Path(middle, bridge, kets[:, :major], 1 / len(self.bridges)) for bridge in self.bridges]
        rest = [_Path(middle, still, kets[:, major if bridged else 0 :], 1.0)]
        others = [_Path(point, still, kets, 1.0) for point in range(len(self.points)) if point != middle]
        return [path for path in (*bridged[:1], *rest, *bridged[1:], *others) if path.kets.shape[1]]

    def _branches(self, kets: Tensor, step: int, current: np.ndarray, field: np.ndarray, major: int) -> Tensor:
        """From the sample's first measurement, in `step`, to its last: every ket that these lead to."""
        lost, paths = 1 - self.efficiency, self._paths(kets, major)
        # The undetected current is sampled around its expected value, and weighted back.
        spread = (lost * self.dt) ** 0.5
        centre = 2 * spread * field
        chances = self.chances[:, None] * np.exp(-np.outer(self.points, centre))
        kicks = self.step * current @ self.weights + spread / self.substeps * (self.points[:, None] + centre)
        series = measurement_series(
            np.array([kicks[path.point] + path.bridge[:, None] for path in paths]),
            self.step * ((self.weights**2).sum() + lost),
            len(self.powers),
        )
        series[:, 0] *= np.sqrt([chances[path.point] * path.share for path in paths])[..., None]
        between = [self.full(step + substep) for substep in range(self.substeps - 1)]
        parts = []
        for path, operators in zip(paths, torch.tensordot(self._tensor(series), self.powers, 1), strict=True):
            part = path.kets
            for substep, operator in enumerate(operators):
                moved = part @ between[substep - 1] if substep else part
                part = (moved.reshape(len(part), -1, self.cutoff) @ operator).view(part.shape)
            parts.append(part)
        # Every branch is nearly the first, so that one stands for them all as the source of a jump.
        branches, source = torch.cat(parts, dim=1), parts[0][:, :major]
        source = source * (_norms(branches) / _norms(source))[:, None, None]
        jumped = torch.einsum("cij,srjn->scrin", self.jumps, source.unflatten(2, (self.size, -1)))
        return torch.cat([branches, jumped.reshape(len(kets), -1, kets.shape[2])], dim=1)

    def _reviewed(self, grown: Tensor) -> tuple[Tensor, int]:
        """The leading kets, and how many of them are not minor."""
        values, vectors = torch.linalg.eigh(grown.conj() @ grown.mT)
        tails = (values.clamp(min=0).cumsum(dim=1) / values.sum(dim=1, keepdim=True)).amax(dim=0)
        rank = min(int((tails > _DROPPED * self.dt).sum()) + 1, len(tails))
        if 2 * rank > grown.shape[2]:
            raise RankTooHighError
        return vectors[..., -rank:].flip(2).mT @ grown, int((tails > _MINOR).sum())
