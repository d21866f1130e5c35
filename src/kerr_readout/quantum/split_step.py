"""Trajectories of a `System` through torchsde: the default back end, on any device."""

from functools import lru_cache, partial

import numpy as np
import scipy.special
import torch
from scipy.sparse import csr_array
from torch import Tensor

from kerr_readout.quantum.schedule import Schedule
from kerr_readout.quantum.scheme import AMPLITUDE_FLOOR, Evolution, Randomness, Scheme
from kerr_readout.quantum.stepping import Banded, Stepper, single_precision

# Photon levels a strip of the banded propagator.
_STRIP_LEVELS = 6


def _as_real(matrix: np.ndarray) -> np.ndarray:
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def _level_scales(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """s_n and r_n such that, on amplitudes ψ_n / s_n, d is r_n times a shift. r is one number where float32 allows."""
    photons = np.arange(levels)
    if levels > 100:
        return np.ones(levels), np.sqrt(photons + 1.0)
    ratio = (levels / np.e) ** 0.5
    scales = np.exp(photons * np.log(ratio) - scipy.special.gammaln(photons + 1) / 2)
    return scales / scales.max() ** 0.5, np.full(levels, ratio)


def _scaled(matrix: csr_array, scales: np.ndarray) -> np.ndarray:
    return _as_real(matrix.toarray() * scales / scales[:, None])


@lru_cache(maxsize=1)
def _banded_propagators(scheme: Scheme, device: str) -> Schedule[Banded]:
    scales = np.repeat(_level_scales(scheme.dimension // scheme.states)[0], scheme.states)
    strip = 2 * scheme.states * _STRIP_LEVELS
    return scheme.propagator.map(lambda matrix: Banded(_scaled(matrix, scales), strip, device))


class SplitStep(Stepper):
    """The scheme for one cavity and its qubits. It watches the top photon level, and with `truth` a sample also
    keeps the qubits' populations.
    """

    def __init__(self, scheme: Scheme, draws: np.ndarray, truth: bool, device: str) -> None:
        states, self.dimension, self.channels = scheme.states, scheme.dimension, len(scheme.quadratures)
        super().__init__(2 * self.dimension, 1, self.channels + states * truth, scheme.substeps, device)
        tensor = partial(single_precision, device=device)
        self.scheme, self.draws, self.truth = scheme, draws, truth
        self.scales, ratios = (np.repeat(each, states) for each in _level_scales(self.dimension // states))
        self.may_jump = draws.min(axis=1) < scheme.jump_bound
        self.jumps, self.floor = tensor(scheme.jumps), tensor(AMPLITUDE_FLOOR / self.scales)[:, None, None]
        self.propagator = _banded_propagators(scheme, device)
        scales = self.scales
        self.half_step = scheme.half_step.on_demand(lambda matrix: tensor(_scaled(matrix, scales)))

        weights = self.scales**2
        self.by_state = tensor(np.repeat(np.tile(np.eye(states), self.dimension // states) * weights, 2, axis=1))
        self.norm_and_top = tensor(np.repeat([weights, weights * (np.arange(len(weights))[::-1] < states)], 2, axis=1))
        overlap = (weights * ratios)[:-states]
        self.along, self.across = tensor(np.repeat(overlap, 2)), tensor(overlap)
        self.unit = float(ratios[0]) if np.ptp(ratios) == 0 else 1.0
        self.ladder = None if np.ptp(ratios) == 0 else tensor(ratios[:-states, None, None])
        quadratures = torch.tensor(scheme.quadratures, dtype=torch.complex64, device=device)
        self.quadratures, self.drift_weights = quadratures[:, None], 2 * scheme.step * quadratures[:, None]
        self.squared = complex(scheme.step * (scheme.quadratures**2).sum())
        self.turns = torch.tensor([[1], [1j]], dtype=torch.complex64, device=device)

    def start(self, kets: np.ndarray) -> Tensor:
        """y for amplitudes (dimension, shots)."""
        scaled = kets / self.scales[:, None]
        return self.first_y(np.stack([scaled.real, scaled.imag], axis=1).reshape(self.rows, -1))

    def advance(self, index: int, old: Tensor, noise: Tensor) -> Tensor:
        states, rows = self.scheme.states, self.rows
        state = self._jumped(old[:rows], self.draws[index]) if self.may_jump[index] else old[:rows]
        parts = state.view(self.dimension, 2, -1)
        lower, upper = parts[:-states], parts[states:]
        norm, top = self.norm_and_top @ (state * state)
        across = (lower[:, 0] * upper[:, 1]).addcmul_(lower[:, 1], upper[:, 0], value=-1)
        field = torch.complex(self.along @ (lower * upper).flatten(0, 1), self.across @ across) / norm

        # exp(z d − ½ s d²) to second order in d − ⟨d⟩, written as c0 + c1 d + c2 d².
        increment = (field * self.drift_weights).real + noise
        kick = (increment * self.quadratures).sum(dim=0) - self.squared * field
        c2 = (kick * kick - self.squared) * 0.5
        shift = c2 * field
        rest = kick - shift
        factors = torch.stack([1 - rest * field, (rest - shift) * self.unit, c2 * self.unit**2]) * norm.rsqrt()
        # For each power of d, what it does to an amplitude's real part and to its imaginary part.
        turned = torch.view_as_real(factors[:, None] * self.turns).mT.contiguous()
        measured, term = torch.addcmul(self.floor, parts[:, :1], turned[0, 0]), parts
        measured.addcmul_(parts[:, 1:], turned[0, 1])
        for power in (1, 2):
            term = term[states:] if self.ladder is None else term[states:] * self.ladder[: len(term) - states]
            measured[: len(term)].addcmul_(term[:, :1], turned[power, 0]).addcmul_(term[:, 1:], turned[power, 1])

        new, measured = torch.empty_like(old), measured.flatten(0, 1)
        self.propagator[index].multiply(measured, out=new)
        new[rows:] = old[rows:]
        slot = self.slot_of(index, new)
        slot[: self.channels] += increment
        if self.ends_sample(index):
            torch.maximum(old[rows], top / norm, out=new[rows])
            if self.truth:
                # The sample ends half-way through the propagator.
                populations = self.by_state @ (self.half_step(index) @ measured).square_()
                slot[self.channels :] = populations / populations.sum(dim=0)
        return new

    def _jumped(self, state: Tensor, draws: np.ndarray) -> Tensor:
        state, weights = state.clone(), self.norm_and_top[0]
        for shot in np.flatnonzero(draws < self.scheme.jump_bound):
            ket = state[:, shot]
            outcomes = (self.jumps[:, None] @ ket.reshape(-1, self.scheme.states, 2)).flatten(1)
            chances = outcomes.square() @ weights
            channel = int((chances.cumsum(0) / (ket.square() @ weights) <= float(draws[shot])).sum())
            if channel < len(chances):
                state[:, shot] = outcomes[channel] / chances[channel].sqrt()
        return state


@torch.inference_mode()
def evolve(scheme: Scheme, start: np.ndarray, randomness: Randomness, truth: bool, device: str) -> Evolution:
    sde = SplitStep(scheme, randomness.draws, truth, device)
    channels = sde.channels
    slots, watched = sde.solve(sde.start(start), randomness.noise)
    return Evolution(slots[:, :channels], slots[:, channels:], watched[0])
