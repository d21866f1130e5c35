"""The Hilbert space that a user's matrices and states must share, whether they are arrays, tensors or QuTiP's."""

import math
import operator
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from kerr_readout.errors import InputError, SettingError

# Of the largest entry. It lets matrices through that were computed in single precision.
ROUNDING = 1e-6


def is_qobj(given: object) -> bool:
    return hasattr(given, "full") and hasattr(given, "dims")


def as_numbers(given: Any) -> np.ndarray | None:
    """One object's entries as a complex array, or None if it is not made of numbers alone."""
    if is_qobj(given):
        return np.asarray(given.full(), complex)
    if isinstance(given, Tensor):
        return given.detach().cpu().to_dense().resolve_conj().numpy().astype(complex)
    if scipy.sparse.issparse(given):
        return given.toarray().astype(complex)
    try:
        array = np.asarray(given)
    except (ValueError, TypeError, RuntimeError):
        return None
    return array.astype(complex) if array.dtype.kind in "biufc" else None


def is_empty(given: Any) -> bool:
    numbers = as_numbers(given)
    return given is None or (numbers is not None and not numbers.size)


def is_hermitian(matrix: np.ndarray) -> bool:
    return bool(abs(matrix - matrix.conj().T).max() <= ROUNDING * max(abs(matrix).max(), ROUNDING))


def _cuts(dims: Sequence[int]) -> set[int]:
    return set(accumulate(dims, operator.mul))


class Space:
    """It learns its size and its subsystems from what it is shown, and refuses whatever disagrees with them.

    An array has no subsystems, and fits any. So does a QuTiP object that only joins neighbours: [20] fits [5, 2, 2].
    """

    def __init__(self, dims: Sequence[int] | Sequence[Sequence[int]] | None = None) -> None:
        self.size = 0
        self.subsystems: list[int] = []
        if dims is not None:
            self.subsystems = _read_dims(dims)
            self.size = math.prod(self.subsystems)

    @property
    def dims(self) -> list[list[int]]:
        """As QuTiP gives them for an operator."""
        return [list(self.subsystems or [self.size]) for _ in range(2)]

    def matrix(self, name: str, given: Any) -> np.ndarray:
        if getattr(given, "issuper", False):
            raise SettingError(name, "is a superoperator. Give the Hamiltonian, and each loss operator in `losses`.")
        matrix = as_numbers(given)
        if matrix is None:
            raise SettingError(name, f"must be a matrix, as an array, a tensor or a Qobj; got {type(given).__name__}.")
        self.require_shape(name, matrix.shape)
        if not np.isfinite(matrix).all():
            raise SettingError(name, "must be finite.")
        if is_qobj(given):
            for side in given.dims:
                self._agree(name, side)
        return matrix

    def require_shape(self, name: str, shape: tuple[int, ...]) -> None:
        size = self.size or (shape[0] if shape else 1)
        if shape != (size, size) or not size:
            raise SettingError(name, f"must be a matrix of shape ({size}, {size}), got {shape}.")
        self.size = size

    def mixture(self, name: str, given: Any) -> np.ndarray:
        """A ket or a density matrix as columns C, (size, rank), such that ρ = C C† and Tr ρ = 1."""
        state = as_numbers(given)
        if is_qobj(given) and given.type not in ("ket", "oper"):
            raise SettingError(name, f"must be a ket or a density matrix, and QuTiP's type for it is {given.type}.")
        if state is None or state.shape not in ((self.size,), (self.size, 1), (self.size, self.size)):
            found = type(given).__name__ if state is None else f"shape {state.shape}"
            raise SettingError(name, f"must be a ket of {self.size} amplitudes or a density matrix, got {found}.")
        if not np.isfinite(state).all() or not state.any():
            raise SettingError(name, "is zero or not finite, so it cannot be normalised.")
        if state.size == self.size:
            if is_qobj(given):
                self._agree(name, given.dims[0])
            return state.reshape(-1, 1) / np.linalg.norm(state)
        return _columns(name, self.matrix(name, given))

    def _agree(self, name: str, dims: Sequence[int]) -> None:
        known, shown = _cuts(self.subsystems), _cuts(dims)
        if not (known <= shown or shown <= known):
            raise InputError(
                f"The dims of {name} are {list(dims)}, and those of the system are {self.subsystems}. Put the "
                "subsystems in the same order in every tensor product."
            )
        if known < shown:
            self.subsystems = [int(size) for size in dims]


def _read_dims(dims: Any) -> list[int]:
    numbers = as_numbers(dims)
    if numbers is not None and numbers.ndim == 2 and len(numbers) == 2 and (numbers[0] == numbers[1]).all():
        numbers = numbers[0]
    if numbers is None or numbers.ndim != 1 or not numbers.size or (numbers != abs(numbers).round().clip(1)).any():
        raise SettingError("dims", f"must list the size of each subsystem, such as [10, 2]; got {dims!r}.")
    return numbers.real.astype(int).tolist()


def _columns(name: str, density: np.ndarray) -> np.ndarray:
    weights, vectors = np.linalg.eigh(density)
    if not is_hermitian(density) or weights[0] < -ROUNDING * abs(weights).max():
        raise SettingError(name, "is not a density matrix: it must be Hermitian, with no negative eigenvalue.")
    kept = weights > np.finfo(float).eps * len(weights) * weights[-1]
    return vectors[:, kept] * np.sqrt(weights[kept] / weights[kept].sum())
