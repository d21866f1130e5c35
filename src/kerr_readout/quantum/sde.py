"""Trajectories through torchsde: the default back end, on any device.

`sdeint` integrates the record, dy = ⟨w d + w* d†⟩ dt + dW. The state vectors that give the drift stay inside
the SDE object and take one split step per call, so the solver neither copies nor saves them.
"""

from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from kerr_readout.quantum.scheme import AMPLITUDE_FLOOR, Evolution, Randomness, Scheme


class _DrawnBrownian(torchsde.BaseBrownian):
    """Increments drawn beforehand, with time counted in steps, so that every back end sees the same noise."""

    def __init__(self, increments: Tensor) -> None:
        self.increments = increments

    def __call__(self, ta: Tensor, tb: Any = None, return_U: bool = False, return_A: bool = False) -> Tensor:
        return self.increments[int(ta)].T

    def __repr__(self) -> str:
        return f"_DrawnBrownian(steps={len(self.increments)})"

    dtype = property(lambda self: self.increments.dtype)
    device = property(lambda self: self.increments.device)
    shape = property(lambda self: self.increments[0].T.shape)
    levy_area_approximation = property(lambda self: "none")


class _MonitoredCavity:
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, scheme: Scheme, start: np.ndarray, draws: np.ndarray, truth: bool, device: str) -> None:
        def on_device(array: np.ndarray) -> Tensor:
            return torch.as_tensor(array, dtype=torch.complex64, device=device)

        self.scheme, self.draws, self.truth = scheme, draws, truth
        self.start, self.propagator = on_device(start), on_device(scheme.propagator)
        self.jumps, self.quadratures = on_device(scheme.jumps), on_device(scheme.quadratures)
        self.drift_weights = 2 * scheme.step * self.quadratures
        self.squared = complex(scheme.step * (scheme.quadratures**2).sum())
        self.ladder = torch.as_tensor(scheme.ladder[: len(start) - scheme.states, None], device=device)
        self.floor = on_device(np.array(AMPLITUDE_FLOOR))
        self.may_jump = draws.min(axis=1) < scheme.jump_bound

    def f_and_g_prod(self, time: Tensor, record: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        index, states = int(time), self.scheme.states
        if index == 0:
            self._restart()  # sdeint probes this method once before it starts
        if self.may_jump[index]:
            self._jump(self.draws[index])
        state, lowered, twice_lowered = self.state, self.lowered, self.twice_lowered
        torch.mul(_real(state)[states:], self.ladder, out=_real(lowered))
        torch.mul(_real(lowered)[states:], self.ladder[:-states], out=_real(twice_lowered))
        weights = torch.square(_real(state), out=self.weights)
        norm = _add_parts(weights.sum(dim=0))
        overlap = torch.conj_physical(state[:-states], out=self.measured[:-states]).mul_(lowered)
        field = _real(overlap).sum(dim=0).view(torch.complex64) / norm
        if (index + 1) % self.scheme.substeps == 0:
            self._observe(index // self.scheme.substeps, weights, norm)

        # exp(z d − ½ s d²) to second order in d − ⟨d⟩, written as c0 + c1 d + c2 d².
        drift = (field[:, None] * self.drift_weights).real
        kick = ((drift + noise.float()) * self.quadratures).sum(dim=1) - self.squared * field
        scale = norm.rsqrt()
        c2 = (kick * kick - self.squared) * (0.5 * scale)
        shift = c2 * field
        rest = kick * scale - shift
        torch.addcmul(self.floor, state, scale - rest * field, out=self.measured)
        self.measured[:-states].addcmul_(lowered, rest - shift)
        self.measured[: -2 * states].addcmul_(twice_lowered, c2)
        torch.mm(self.propagator, self.measured, out=state)
        return drift, noise

    def _restart(self) -> None:
        states, shots = self.scheme.states, self.start.shape[1]
        self.state, self.measured = self.start.clone(), torch.empty_like(self.start)
        self.lowered = torch.empty_like(self.start[states:])
        self.twice_lowered = torch.empty_like(self.start[2 * states :])
        self.weights = torch.empty_like(_real(self.start))
        samples = len(self.draws) // self.scheme.substeps if self.truth else 0
        self.populations, self.top = (
            self.weights.new_empty(samples, states, shots),
            self.weights.new_zeros(shots),
        )

    def _jump(self, draws: np.ndarray) -> None:
        for shot in np.flatnonzero(draws < self.scheme.jump_bound):
            ket = self.state[:, shot].reshape(-1, self.scheme.states)
            outcomes = ket @ self.jumps.mT
            weights = outcomes.abs().square().sum(dim=(1, 2))
            channel = int((weights.cumsum(0) / ket.abs().square().sum() <= float(draws[shot])).sum())
            if channel < len(weights):
                self.state[:, shot] = outcomes[channel].flatten() / weights[channel].sqrt()

    def _observe(self, sample: int, weights: Tensor, norm: Tensor) -> None:
        levels = weights.view(-1, self.scheme.states, weights.shape[1])
        self.top = torch.maximum(self.top, _add_parts(levels[-1].sum(dim=0)) / norm)
        if self.truth:
            self.populations[sample] = _add_parts(levels.sum(dim=0)) / norm


def _real(values: Tensor) -> Tensor:
    """A view with real and imaginary parts side by side on the last axis: real arithmetic is faster."""
    return values.view(torch.float32)


def _add_parts(values: Tensor) -> Tensor:
    return values[..., ::2] + values[..., 1::2]


@torch.inference_mode()
def evolve(scheme: Scheme, start: np.ndarray, randomness: Randomness, truth: bool, device: str) -> Evolution:
    sde = _MonitoredCavity(scheme, start, randomness.draws, truth, device)
    brownian = _DrawnBrownian(torch.as_tensor(randomness.noise, device=device))
    steps = torch.arange(0, len(randomness.draws) + 1, scheme.substeps, dtype=torch.float64, device="cpu")
    # The running integral is double precision, because the samples are its differences.
    origin = torch.zeros(brownian.shape, dtype=torch.float64, device=device)
    with torch.random.fork_rng(devices=[]):  # sdeint's probe draws from the caller's generator
        record = torchsde.sdeint(sde, origin, steps, bm=brownian, method="euler", dt=1.0)
    increments = record.diff(dim=0).mT.float()
    evolution = Evolution(increments.cpu().numpy(), sde.populations.cpu().numpy(), sde.top.cpu().numpy())
    # sdeint leaves the SDE in a reference cycle, which would hold every block's arrays until a collection.
    vars(sde).clear()
    return evolution
