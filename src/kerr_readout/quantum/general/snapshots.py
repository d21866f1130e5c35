"""An `OpenSystem`'s operators in each step: their means over it, and whether those do them justice."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.special import roots_legendre

from kerr_readout.cache import fingerprint
from kerr_readout.quantum.general.system import OpenSystem
from kerr_readout.quantum.general.timed import HAMILTONIAN, Term, TimedOperator, require_hermitian
from kerr_readout.quantum.schedule import Schedule

# A term is read at so many times in a record at least, and at so many in each step and between two marks.
_READINGS = 4096
_READINGS_A_PIECE = 4
# Straight lines, one a step, must follow a term to this share of how much it varies, or to this many radians in all.
_UNRESOLVED_SHARE = 0.02
_UNRESOLVED_RADIANS = 0.002


class Snapshot(NamedTuple):
    hamiltonian: csr_array
    monitored: list[csr_array]
    losses: list[csr_array]

    def generator(self) -> np.ndarray:
        """−iH − ½ Σ L†L, over every channel."""
        rates = sum(operator.conj().T @ operator for operator in (*self.monitored, *self.losses))
        return (-1j * self.hamiltonian - rates / 2).toarray()


class Snapshots(NamedTuple):
    steps: Schedule[Snapshot]
    unresolved: list[str]  # the operators that change too much within a step


class _Reading:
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
        self.readings = [_Reading(term) for term in operator.terms]

    def mean(self, index: int, times: np.ndarray, spans: np.ndarray) -> csr_array:
        return sum((reading.mean(index, times, spans) for reading in self.readings), self.constant)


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
def take_snapshots(system: OpenSystem, step: float, steps: int) -> Snapshots:
    operators = [_Operator(each) for each in (system.hamiltonian, *system.monitored, *system.losses)]
    is_constant = not any(operator.readings for operator in operators)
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
    unresolved = [each.name for each in operators if not all(reading.is_resolved for reading in each.readings)]
    return Snapshots(Schedule(items, np.array(order)), unresolved)


def identify(steps: Schedule[Snapshot]) -> str:
    """The same text for the same operators, whatever functions gave them."""
    return fingerprint([steps.order, [list(_arrays(snapshot)) for snapshot in steps.items]])


def _arrays(snapshot: Snapshot) -> Iterator[np.ndarray]:
    for matrix in (snapshot.hamiltonian, *snapshot.monitored, *snapshot.losses):
        yield from (matrix.data, matrix.indices, matrix.indptr)
