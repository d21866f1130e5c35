"""Trajectories of an `OpenSystem` through torchsde, by the same split step as a `System`'s."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.special import roots_legendre
from torch import Tensor

from kerr_readout.cache import fingerprint
from kerr_readout.simulate.general.system import HAMILTONIAN, OpenSystem, Term, TimedOperator, require_hermitian
from kerr_readout.simulate.operators import Schedule, propagators
from kerr_readout.simulate.scheme import AMPLITUDE_FLOOR, Evolution, Numerics, Randomness
from kerr_readout.simulate.stepping import Banded, Stepper, single_precision

# A term is read at so many times in a record at least, and at so many in each step and between two marks.
_READINGS = 4096
_READINGS_A_PIECE = 4
# Straight lines, one a step, must follow a term to this share of how much it varies, or to this many radians in all.
_UNRESOLVED_SHARE = 0.02
_UNRESOLVED_RADIANS = 0.002

# Rows a strip of a banded matrix.
_STRIP = 32


class Snapshot(NamedTuple):
    hamiltonian: csr_array
    monitored: list[csr_array]
    losses: list[csr_array]

    def generator(self) -> np.ndarray:
        """−iH − ½ Σ L†L, over every channel."""
        rates = sum(operator.conj().T @ operator for operator in (*self.monitored, *self.losses))
        return (-1j * self.hamiltonian - rates / 2).toarray()


class _TermHistory:
    """One term, read step by step. It adds up how far the term strays from straight lines, and how much it varies."""

    def __init__(self, term: Term) -> None:
        self.curve = term.curve()
        self.matrix = None if term.matrix is None else csr_array(term.matrix.numbers())
        self.size = 1.0 if self.matrix is None else abs(self.matrix).max()
        self.strayed = self.varied = np.zeros(())
        self.running_mean: np.ndarray = np.zeros(())

    def mean(self, index: int, times: np.ndarray, spans: np.ndarray) -> csr_array:
        """Over the step of this index, in which each of the `times` stands for its span."""
        values = self.curve(times)
        mean = np.tensordot(spans / spans.sum(), values, 1)
        offsets = times - spans @ times / spans.sum()
        slope = np.tensordot(spans * offsets, values, 1) / (spans @ offsets**2)
        line = mean + np.multiply.outer(offsets, slope)
        self.running_mean = self.running_mean + (mean - self.running_mean) / (index + 1)
        self.strayed = self.strayed + np.tensordot(spans, abs(values - line), 1)
        self.varied = self.varied + np.tensordot(spans, abs(values - self.running_mean), 1)
        return csr_array(mean) if self.matrix is None else complex(mean) * self.matrix

    @property
    def is_resolved(self) -> bool:
        is_slight = self.strayed * self.size <= _UNRESOLVED_RADIANS
        return bool(np.all(is_slight | (self.strayed <= _UNRESOLVED_SHARE * self.varied)))


class _Operator:
    def __init__(self, operator: TimedOperator) -> None:
        self.name = operator.name
        self.constant = csr_array(operator.constant)
        self.histories = [_TermHistory(term) for term in operator.terms]

    def mean(self, index: int, times: np.ndarray, spans: np.ndarray) -> csr_array:
        return sum((history.mean(index, times, spans) for history in self.histories), self.constant)


def _quadratures(marks: np.ndarray, step: float, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each step, the times at which it is read and the span of each. No span reaches across a mark."""
    nodes, weights = roots_legendre(_READINGS_A_PIECE)
    pieces = math.ceil(_READINGS / _READINGS_A_PIECE / steps)
    for index in range(steps):
        edges = step * (index + np.arange(pieces + 1) / pieces)
        edges = np.union1d(edges, marks[slice(*np.searchsorted(marks, edges[[0, -1]]))])
        lengths = np.diff(edges)[:, None]
        yield (edges[:-1, None] + lengths * (1 + nodes) / 2).ravel(), (lengths * weights / 2).ravel()


@torch.no_grad()
def take_snapshots(system: OpenSystem, step: float, steps: int) -> tuple[Schedule[Snapshot], list[str]]:
    """The operators in each step, and the names of those that change too much within one."""
    operators = [_Operator(each) for each in (system.hamiltonian, *system.monitored, *system.losses)]
    is_constant = not any(operator.histories for operator in operators)
    positions: dict[str, int] = {}
    items: list[Snapshot] = []
    order = []
    for index, quadrature in enumerate(_quadratures(system.marks, step, 1 if is_constant else steps)):
        hamiltonian, *channels = (operator.mean(index, *quadrature) for operator in operators)
        snapshot = Snapshot(hamiltonian, channels[: len(system.monitored)], channels[len(system.monitored) :])
        order.append(positions.setdefault(fingerprint(list(_arrays(snapshot))), len(positions)))
        if len(positions) > len(items):
            require_hermitian(HAMILTONIAN, hamiltonian.toarray(), None if is_constant else (index + 0.5) * step)
            items.append(snapshot)
    unresolved = [each.name for each in operators if not all(history.is_resolved for history in each.histories)]
    return Schedule(items, np.array(order)), unresolved


def _arrays(snapshot: Snapshot) -> Iterator[np.ndarray]:
    for matrix in (snapshot.hamiltonian, *snapshot.monitored, *snapshot.losses):
        yield from (matrix.data, matrix.indices, matrix.indptr)


class _CollapseOperators(NamedTuple):
    monitored: list[Banded]
    losses: list[Banded]
    jump_rate: Banded | None  # Σ L†L


class GeneralScheme:
    """A system at so many steps a sample. Measurements and jumps fall in the middle of a step.

    Its matrices on the device are made on use: a cached run needs none, nor does a step that the operators rule out.
    """

    def __init__(self, system: OpenSystem, numerics: Numerics, substeps: int) -> None:
        self.system = system
        self.numerics = numerics
        self.substeps = substeps
        self.step = numerics.dt / substeps
        self.snapshots, self.unresolved = take_snapshots(system, self.step, numerics.samples * substeps)

    @cached_property
    def identity(self) -> str:
        """The same text for the same operators, whatever functions gave them."""
        system = self.system
        tops = [mode.top for mode in system.modes]
        operators = fingerprint([self.snapshots.order, [list(_arrays(snapshot)) for snapshot in self.snapshots.items]])
        return fingerprint([operators, system.channels, system.quadratures, system.mixtures, system.observables, tops])

    @cached_property
    def propagators(self) -> tuple[Schedule[csr_array], Schedule[Banded]]:
        """Through half a step, and through a whole one."""
        half, full = propagators(self.snapshots, Snapshot.generator, self.step)
        return half, full.map(self.banded)

    @cached_property
    def channels(self) -> Schedule[_CollapseOperators]:
        first = self._channels(self.snapshots[0])
        is_varying = any(operator.terms for operator in (*self.system.monitored, *self.system.losses))
        return self.snapshots.map(self._channels if is_varying else lambda snapshot: first)

    def banded(self, matrix: csr_array) -> Banded:
        return Banded(matrix.toarray(), _STRIP, self.numerics.device)

    def _channels(self, snapshot: Snapshot) -> _CollapseOperators:
        rates = [loss.conj().T @ loss for loss in snapshot.losses]
        return _CollapseOperators(
            [self.banded(operator) for operator in snapshot.monitored],
            [self.banded(operator) for operator in snapshot.losses],
            self.banded(sum(rates[1:], rates[0])) if rates else None,
        )


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.vecdot(left, right, dim=0)


def _populations(kets: Tensor) -> Tensor:
    return kets.real.square().addcmul_(kets.imag, kets.imag)


class GeneralStep(Stepper):
    """It watches step × the variance of the monitored operators, step × the rate of jumps, and then the population of
    each cut-off mode's top level. With `truth` a sample also keeps the observables' means.
    """

    def __init__(self, scheme: GeneralScheme, draws: np.ndarray, truth: bool) -> None:
        system, device = scheme.system, scheme.numerics.device
        self.observables = [Banded(matrix, _STRIP, device) for matrix in system.observables] if truth else []
        slot = system.channels + len(self.observables)
        super().__init__(2 * system.space.size, 2 + len(system.modes), slot, scheme.substeps, device)
        self.scheme = scheme
        self.draws = single_precision(draws, self.device)
        self.halves, self.propagator = scheme.propagators
        self.half_step = self.halves.on_demand(scheme.banded)
        self.tops = single_precision([mode.top for mode in system.modes], self.device).reshape(-1, system.space.size)
        self.quadratures = single_precision(system.quadratures, self.device)[:, None]
        self.squared = complex(scheme.step * (system.quadratures**2).sum())

    def start(self, kets: np.ndarray) -> Tensor:
        """y for amplitudes (dimension, shots) at t = 0."""
        first = self.halves[0] @ kets
        return self.first_y(np.concatenate([first.real, first.imag]))

    def advance(self, index: int, old: Tensor, noise: Tensor) -> Tensor:
        channels = self.scheme.channels[index]
        kets = torch.complex(*old[: self.rows].chunk(2))
        populations = _populations(kets)
        norm = populations.sum(dim=0)
        kets, jumps = self._jumped(channels, kets * norm.rsqrt(), self.draws[index])
        measured, increments, collapse = self._measured(channels.monitored, kets, noise)

        new, following = old.clone(), self.propagator[index] @ measured
        new[: self.rows] = torch.cat([following.real, following.imag])
        watched = torch.vstack([collapse, jumps, self.tops @ populations / norm])
        new[self.rows : self.first_slot].clamp_(min=watched)
        slot = self.slot_of(index, new)
        slot[: len(increments)] += increments
        if self.observables and self.ends_sample(index):
            # The sample ends half-way through the propagator.
            at_end = self.half_step(index) @ measured
            means = torch.stack([_inner(at_end, each @ at_end).real for each in self.observables])
            slot[len(increments) :] = means / _populations(at_end).sum(dim=0)
        return new

    def _measured(self, monitored: list[Banded], kets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """exp Σ (z c − ½ s c²), to second order in each c − ⟨c⟩; the record's increments; and step × Σ Var c."""
        means, deviations, increments, kicks = [], [], [], []
        for operator, own_noise in zip(monitored, noise.split(len(self.quadratures)), strict=True):
            lowered = operator @ kets
            mean = _inner(kets, lowered)
            increment = 2 * self.scheme.step * (self.quadratures * mean).real + own_noise
            means.append(mean)
            deviations.append(lowered.sub_(mean * kets))
            increments.append(increment)
            kicks.append((self.quadratures * increment).sum(dim=0) - self.squared * mean)
        first_order = torch.stack([kick * each for kick, each in zip(kicks, deviations, strict=True)]).sum(dim=0)
        measured = (kets + first_order).add_(AMPLITUDE_FLOOR * (1 + 1j))
        for operator, mean, deviation, kick in zip(monitored, means, deviations, kicks, strict=True):
            inner = (kick * first_order).sub_(deviation, alpha=self.squared)
            measured.add_((operator @ inner).sub_(mean * inner), alpha=0.5)
        variance = torch.stack([_populations(each).sum(dim=0) for each in deviations]).sum(dim=0)
        return measured, torch.cat(increments), self.scheme.step * variance

    def _jumped(self, channels: _CollapseOperators, kets: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """The kets after any jumps, and step × the rate of jumps."""
        if channels.jump_rate is None:
            return kets, torch.zeros_like(draws)
        expected = self.scheme.step * _inner(kets, channels.jump_rate @ kets).real
        chance = -torch.expm1(-expected)
        shots = torch.nonzero(draws < chance)[:, 0]
        if len(shots):
            outcomes = torch.stack([loss @ kets[:, shots] for loss in channels.losses])
            weights = _populations(outcomes).sum(dim=1)
            # Given that it jumped, a shot's draw is uniform below its chance, and so also picks the channel.
            picked = (weights.cumsum(dim=0) < draws[shots] / chance[shots] * weights.sum(dim=0)).sum(dim=0)
            picked, each = picked.clamp(max=len(weights) - 1), torch.arange(len(shots), device=kets.device)
            kets[:, shots] = outcomes[picked, :, each].T * weights[picked, each].rsqrt()
        return kets, expected


@torch.inference_mode()
def evolve(scheme: GeneralScheme, labels: np.ndarray, randomness: Randomness, truth: bool) -> Evolution:
    system = scheme.system
    kets = [_member(system.mixtures[label], draw) for label, draw in zip(labels, randomness.members, strict=True)]
    sde = GeneralStep(scheme, randomness.draws, truth)
    return sde.solve(sde.start(np.column_stack(kets)), randomness.noise)


def _member(columns: np.ndarray, draw: float) -> np.ndarray:
    """The records of a mixture are those of its members, each as often as its weight says."""
    weights = np.sum(abs(columns) ** 2, axis=0)
    return columns[:, np.searchsorted(weights.cumsum()[:-1], draw)]
