"""A user's matrices, states and functions of time, whether they are arrays, tensors or QuTiP's objects."""

import inspect
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse.linalg import splu
from torch import Tensor, nn

from kerr_readout.errors import InputError, SettingError

# Of the largest entry. It lets matrices through that were computed in single precision.
ROUNDING = 1e-6

# A sample with less weight than this adds nothing in double precision.
_NO_WEIGHT = 1e-17
# A solver's time in single precision may miss a grid point by this share of it.
TIME_ROUNDING = 1e-6

# An array, a tensor, a QuTiP object, a function of time, or QuTiP's list of those. QuTiP is optional, and has no types.
Operator = Any
# From many times to the value at each, without gradients.
Curve = Callable[[np.ndarray], np.ndarray]


def is_qobj(given: object) -> bool:
    return hasattr(given, "full") and hasattr(given, "dims")


def as_numbers(given: Operator) -> np.ndarray | None:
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


def is_empty(given: object) -> bool:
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

    def matrix(self, name: str, given: Operator) -> np.ndarray:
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

    def mixture(self, name: str, given: Operator) -> np.ndarray:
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


def as_pairs(values: np.ndarray) -> Tensor:
    """Real and imaginary parts on a last axis, since `.double()` and `.float()` would drop a complex buffer's."""
    return torch.view_as_real(torch.tensor(values, dtype=torch.complex128))


def from_pairs(pairs: Tensor) -> Tensor:
    return torch.complex(pairs[..., 0], pairs[..., 1])


class Values(nn.Module):
    """Numbers that belong to a model. A tensor that asks for gradients stays the user's own, and so gets them."""

    pairs: Tensor

    def __init__(self, given: Any) -> None:
        super().__init__()
        numbers = as_numbers(given)
        assert numbers is not None
        self.shape = numbers.shape
        self.tracked = given if isinstance(given, Tensor) and given.requires_grad else None
        if self.tracked is None:
            self.register_buffer("pairs", as_pairs(numbers))

    def forward(self, rows: Any = ...) -> Tensor:
        chosen = from_pairs(self.pairs[rows]) if self.tracked is None else self.tracked[rows]
        return chosen.to(torch.complex128)

    def numbers(self) -> np.ndarray:
        return self().detach().cpu().resolve_conj().numpy()


class Spline:
    """The times of samples, and the spline through them that QuTiP uses: of order 0, each holds until the next."""

    def __init__(self, tlist: ArrayLike, order: int) -> None:
        times = as_numbers(tlist)
        if times is None or times.ndim != 1 or len(times) < 2 or not (np.diff(times.real) > 0).all():
            raise SettingError("tlist", "must be two or more times that increase.")
        if order not in range(6):
            raise SettingError("order", f"must be a whole number from 0 to 5, got {order}.")
        self.times = times.real
        self.order = min(order, len(times) - 1)

    def __getstate__(self) -> dict[str, Any]:
        """SciPy's factorisation cannot be copied, and is made again on use."""
        return {"times": self.times, "order": self.order}

    @cached_property
    def _spline(self) -> tuple[np.ndarray, Any]:
        knots = make_interp_spline(self.times, np.zeros_like(self.times), self.order).t
        return knots, splu(BSpline.design_matrix(self.times, knots, self.order).T.tocsc())

    def weights(self, name: str, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The samples that make up the value at `t`, and the weight of each."""
        times = self._inside(name, np.array([t]))
        if self.order == 0:
            return self._held(times), np.ones(1)
        knots, collocation = self._spline
        weights = collocation.solve(BSpline.design_matrix(times, knots, self.order).toarray()[0])
        rows = np.flatnonzero(abs(weights) > _NO_WEIGHT)
        return rows, weights[rows]

    def curve(self, name: str, samples: np.ndarray) -> Curve:
        if not np.isfinite(samples).all():
            raise SettingError(name, "has samples that are not finite.")
        if self.order == 0:
            return lambda times: samples[self._held(self._inside(name, times))]
        spline = make_interp_spline(self.times, samples, self.order)
        return lambda times: spline(self._inside(name, times))

    def _inside(self, name: str, times: np.ndarray) -> np.ndarray:
        """The end samples hold for one more spacing: a pulse's last height does, and a solver may look a step ahead."""
        first, second, last_but_one, last = self.times[[0, 1, -2, -1]]
        rounding = TIME_ROUNDING * abs(times)
        is_beyond = (first - times > second - first + rounding) | (times - last > last - last_but_one + rounding)
        if is_beyond.any():
            t = times[is_beyond][0]
            raise InputError(f"The samples of {name} run from t = {first:g} to {last:g}, and t = {t:g} is needed.")
        return times.clip(first, last)

    def _held(self, times: np.ndarray) -> np.ndarray:
        """The index of the latest sample at each time."""
        return np.searchsorted(self.times, times + TIME_ROUNDING * abs(times), side="right") - 1


class Constant(nn.Module):
    def __init__(self, given: Any) -> None:
        super().__init__()
        self.values = Values(given)

    def forward(self, t: float) -> Tensor:
        return self.values()


class Sampled(nn.Module):
    def __init__(self, name: str, samples: ArrayLike | Tensor, grid: Spline | None) -> None:
        super().__init__()
        self.name = name
        self.values = Values(samples)
        if grid is None:
            raise SettingError("tlist", f"is needed: {name} has samples, and nothing says when they were taken.")
        if self.values.shape[0] != len(grid.times):
            raise SettingError(name, f"has {self.values.shape[0]} samples, and tlist has {len(grid.times)} times.")
        self.grid = grid

    def forward(self, t: float) -> Tensor:
        rows, weights = self.grid.weights(self.name, t)
        samples = self.values(torch.from_numpy(rows))
        return torch.tensordot(torch.from_numpy(weights).to(samples), samples, 1)

    def curve(self) -> Curve:
        return self.grid.curve(self.name, self.values.numbers())


class Function(nn.Module):
    """f(t), f(t, args) or f(t, **args), told apart as QuTiP does. A module among them brings its parameters."""

    def __init__(self, name: str, function: Callable[..., Any], args: Mapping[str, Any], first_time: float) -> None:
        super().__init__()
        self.name = name
        # A coefficient of QuTiP's holds arguments of its own, which `args` replace.
        with_arguments = getattr(function, "replace_arguments", None)
        self.function = with_arguments(dict(args)) if with_arguments else function
        self.positional, self.keywords = _arguments(function, {} if with_arguments else args)
        self.takes_tensors = False
        try:
            self._call(first_time)
        except (TypeError, AttributeError):
            # Such as torch.sin.
            self.takes_tensors = True

    def forward(self, t: float) -> Any:
        try:
            return self._call(t)
        except (TypeError, AttributeError, LookupError, ArithmeticError) as error:
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"The function in {self.name} fails at t = {t:g}, with {cause}") from error

    def _call(self, t: float) -> Any:
        like = next(self.parameters(), torch.zeros((), dtype=torch.float64)).real if self.takes_tensors else None
        return self.function(t if like is None else like.new_tensor(t), *self.positional, **self.keywords)


def _arguments(function: Callable[..., Any], args: Mapping[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    try:
        parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    except (TypeError, ValueError):
        return (), {}
    names = list(parameters)[1:]
    if names == ["args"] and parameters["args"].kind != inspect.Parameter.VAR_POSITIONAL:
        return (dict(args),), {}
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    return (), {key: value for key, value in args.items() if takes_any or key in names}


def sample_times(given: object) -> list[np.ndarray]:
    """Of the samples inside one of QuTiP's objects. They are private, and only its parts for copying show them."""
    if isinstance(given, list | tuple):
        return [times for part in given for times in sample_times(part)]
    if not type(given).__module__.startswith("qutip.core.cy."):
        return []
    parts: Any = given.__reduce__()[1:]
    return [parts[0][0]] if type(given).__name__ == "InterCoefficient" else sample_times(parts)
