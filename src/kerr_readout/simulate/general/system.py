"""A user's own measured system: operators that may depend on time, its starting states, and where it was cut off."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from kerr_readout.data.units import SIMULATION_UNIT, seconds_in
from kerr_readout.errors import InputError, SettingError
from kerr_readout.simulate.general.space import (
    ROUNDING,
    Constant,
    Curve,
    Function,
    Operator,
    Sampled,
    Space,
    Spline,
    Values,
    as_numbers,
    is_empty,
    is_hermitian,
    is_qobj,
    sample_times,
)
from kerr_readout.simulate.operators import TOP_LEVEL_LIMIT
from kerr_readout.simulate.scheme import CutoffError
from kerr_readout.simulate.system import HETERODYNE

HAMILTONIAN = "the Hamiltonian"
_NO_FEEDBACK = "depends on the state or the noise through QuTiP's feedback, which is not supported."

# A subsystem of so many levels is taken for an oscillator, and so is a ladder of so many that a loss lowers.
_OSCILLATOR_LEVELS = 5
_LADDER_LEVELS = 3
# A short ladder that is prepared with this much in its top level, such as a qutrit in f, truly ends there.
_PREPARED_AT_TOP = 0.5


class Term(nn.Module):
    """A matrix times a number that depends on time; or, with no `matrix`, a matrix that does so as a whole."""

    def __init__(self, name: str, signal: nn.Module, matrix: Operator, space: Space) -> None:
        super().__init__()
        self.name = name
        self.signal = signal
        self.space = space
        self.matrix = None if matrix is None else Values(matrix)

    def forward(self, t: float) -> Tensor:
        given = self.signal(t)
        numbers = self._checked(t, given)
        value = given.reshape(numbers.shape).to(torch.complex128) if torch.is_tensor(given) else torch.tensor(numbers)
        return value if self.matrix is None else value * self.matrix()

    def curve(self) -> Curve:
        """The part that changes, without the `matrix`."""
        if isinstance(self.signal, Sampled):
            return self.signal.curve()
        return lambda times: np.array([self._checked(t, self.signal(t)) for t in times.tolist()])

    def _checked(self, t: float, given: ArrayLike) -> np.ndarray:
        name = f"{self.name} at t = {t:g}"
        return self.space.matrix(name, given) if self.matrix is None else _number(name, given)


def _number(name: str, given: ArrayLike) -> np.ndarray:
    number = as_numbers(given)
    if number is None or number.size != 1 or not np.isfinite(number).all():
        found = repr(given) if number is None or number.size == 1 else f"shape {number.shape}"
        raise InputError(f"The coefficient in {name} must be one finite number, got {found}.")
    return number.reshape(())


class TimedOperator(NamedTuple):
    name: str
    constant: np.ndarray
    terms: list[Term]


def require_hermitian(name: str, matrix: np.ndarray, t: float | None = None) -> None:
    if not is_hermitian(matrix):
        when = "" if t is None else f", and at t = {t:g} it is not"
        raise SettingError(name, f"must be Hermitian{when}. Give losses as `losses`, and each term its conjugate.")


def require_measured(operators: int, efficiency: float) -> None:
    if not 0 < efficiency <= 1:
        raise SettingError("efficiency", f"must be above 0 and at most 1, got {efficiency}.")
    if not operators:
        raise SettingError("monitored", "needs at least one operator, such as √κ times the cavity's lowering one.")


class OperatorReader:
    """Reads every operator of one system, which share their space, their `args` and their `tlist`."""

    def __init__(self, space: Space, args: Mapping[str, Any] | None, tlist: ArrayLike | None, order: int) -> None:
        self.space = space
        self.args = dict(args or {})
        self.grid = None if tlist is None else Spline(tlist, order)
        # The times at which some term may turn: those of `tlist`, and of the samples in QuTiP's own objects.
        self.marks = np.zeros(0) if self.grid is None else self.grid.times
        self.first_time = 0.0 if self.grid is None else float(self.grid.times[0])
        for key, value in self.args.items():
            if type(value).__name__.endswith("Feedback"):
                raise SettingError(f"args[{key!r}]", _NO_FEEDBACK)

    def several(self, name: str, given: Operator) -> list[TimedOperator]:
        """A list of operators, or one alone."""
        if is_empty(given):
            return []
        is_stack = (_axes(given) or 0) > 2
        is_list = isinstance(given, list | tuple) and not self._is_pair(name, given) and _axes(given) != 2
        if not (is_stack or is_list):
            return [self.one(name, given)]
        self._refuse_snapshots(name, given, "np.stack them, and put that array in a list")
        return [self.one(f"{name}[{index}]", each) for index, each in enumerate(given)]

    def one(self, name: str, given: Operator) -> TimedOperator:
        parts = self._parts(name, given)
        terms = [part for part in parts if isinstance(part, Term)]
        for term in terms:
            term(self.first_time)  # refuses a bad one before any solve
        zero = np.zeros((self.space.size, self.space.size), complex)
        return TimedOperator(name, sum((part for part in parts if not isinstance(part, Term)), zero), terms)

    def _parts(self, name: str, given: Operator) -> list[np.ndarray | Term]:
        if hasattr(given, "to_list") and hasattr(given, "arguments"):
            return self._of_qobjevo(name, given)
        if callable(given) and not is_qobj(given):
            return [Term(name, self._function(name, given), None, self.space)]
        if isinstance(given, list | tuple) and given and _axes(given) not in (1, 2):
            if self._is_pair(name, given):
                return [self._product(name, *given)]
            self._refuse_snapshots(name, given, "np.stack them into one array")
            return [part for entry in given for part in self._parts(name, entry)]
        if _axes(given) == 3:
            return [Term(name, Sampled(name, given, self.grid), None, self.space)]
        matrix = self.space.matrix(name, given)
        # A tensor that asks for gradients is read anew at each step, so that an optimiser may change it.
        return [Term(name, Constant(given), None, self.space) if getattr(given, "requires_grad", False) else matrix]

    def _of_qobjevo(self, name: str, given: Operator) -> list[np.ndarray | Term]:
        if getattr(given, "_feedback_functions", None) or getattr(given, "_solver_only_feedback", None):
            raise SettingError(name, _NO_FEEDBACK)
        own = given.copy()
        own.arguments(self.args)
        entries = own.to_list()
        if all(is_qobj(entry) or is_qobj(entry[0]) for entry in entries):
            return [
                self.space.matrix(name, entry) if is_qobj(entry) else self._product(name, *entry) for entry in entries
            ]
        self._mark(entries)
        return [Term(name, Function(name, own, {}, self.first_time), None, self.space)]

    def _mark(self, given: object) -> None:
        self.marks = np.unique(np.concatenate([self.marks, *sample_times(given)]))

    def _is_pair(self, name: str, given: Sequence[Operator]) -> bool:
        """Whether this is [operator, coefficient], and not two operators."""
        if len(given) != 2 or _axes(given[0]) != 2:
            return False
        second = given[1]
        if callable(second) and not is_qobj(second):
            value = as_numbers(self._function(name, second)(self.first_time))
            return value is not None and value.size == 1
        return isinstance(second, str) or _axes(second) in (0, 1)

    def _product(self, name: str, matrix: Operator, coefficient: Any) -> Term:
        self.space.matrix(name, matrix)
        signal: nn.Module
        if isinstance(coefficient, str):
            signal = Function(name, self._compiled(name, coefficient), {}, self.first_time)
        elif callable(coefficient):
            signal = self._function(name, coefficient)
        else:
            signal = Sampled(name, coefficient, self.grid) if _axes(coefficient) else Constant(coefficient)
        return Term(name, signal, matrix, self.space)

    def _function(self, name: str, function: Callable[..., Operator]) -> Function:
        self._mark(function)
        return Function(name, function, self.args, self.first_time)

    def _compiled(self, name: str, expression: str) -> Any:
        try:
            import qutip
        except ImportError:
            raise SettingError(name, f"has the text {expression!r}, which needs QuTiP. Give a function.") from None
        try:
            return qutip.coefficient(expression, args=self.args)
        except Exception as error:  # QuTiP raises the bare class
            raise SettingError(name, f"has a coefficient that QuTiP cannot read, {expression!r}: {error}") from None

    def _refuse_snapshots(self, name: str, given: Operator, way_out: str) -> None:
        """A list is a sum or a set of channels, as in QuTiP. One as long as `tlist` was hardly meant so."""
        if self.grid and len(given) == len(self.grid.times) > 2 and all(_axes(entry) == 2 for entry in given):
            raise SettingError(name, f"lists one matrix for each time of tlist. If they are samples, {way_out}.")


def _axes(given: Operator) -> int | None:
    """None for what is not an array of numbers."""
    if isinstance(given, list | tuple) and any(is_qobj(entry) for entry in given):
        return None
    numbers = as_numbers(given)
    return None if numbers is None else numbers.ndim


class Mode(NamedTuple):
    name: str
    levels: int
    top: np.ndarray  # for each basis state, whether this mode is in its top level


def cut_off_modes(
    space: Space, losses: Sequence[TimedOperator], mixtures: Sequence[np.ndarray], truncated: Sequence[int] | None
) -> list[Mode]:
    sizes = space.dims[0]
    subsystems = [
        Mode(f"subsystem {index} of dims {sizes}", size, levels.ravel() == size - 1)
        for index, (size, levels) in enumerate(zip(sizes, np.indices(sizes), strict=True))
    ]
    if truncated is not None:
        if not np.iterable(truncated) or not set(truncated) <= set(range(len(sizes))):
            raise SettingError("truncated", f"must list indices into dims, which are {sizes}; got {truncated!r}.")
        return [subsystems[index] for index in truncated]
    modes = [mode for mode in subsystems if space.subsystems and mode.levels >= _OSCILLATOR_LEVELS]
    for ladder in _ladders(losses):
        is_known = any(np.array_equal(ladder.top, mode.top) for mode in modes)
        at_top = max(float(np.sum(abs(columns[ladder.top]) ** 2)) for columns in mixtures)
        if not is_known and (ladder.levels >= _OSCILLATOR_LEVELS or at_top < _PREPARED_AT_TOP):
            modes.append(ladder)
    return modes


def _ladders(losses: Sequence[TimedOperator]) -> Iterator[Mode]:
    """The modes of those operators whose L†L counts quanta: 0, 1, 2, … times a rate."""
    for loss in losses:
        for matrix in (loss.constant, *(term.matrix.numbers() for term in loss.terms if term.matrix)):
            rates = matrix.conj().T @ matrix
            diagonal = rates.diagonal().real
            negligible = ROUNDING * diagonal.max()
            if not negligible or abs(rates - np.diag(diagonal)).max() > negligible:
                continue
            quanta = diagonal / diagonal[diagonal > negligible].min()
            levels = np.unique(quanta.round())
            is_whole = np.allclose(quanta, quanta.round(), rtol=ROUNDING * len(levels), atol=ROUNDING)
            if is_whole and len(levels) >= _LADDER_LEVELS and np.array_equal(levels, np.arange(len(levels))):
                yield Mode(f"the mode that {loss.name} lowers", len(levels), quanta.round() == levels[-1])


class OpenSystem:
    """Any continuously measured system, for a `Simulator`. Its equation and its operators are `MeasurementSDE`'s.

    Examples:
        >>> qubit = kr.OpenSystem(np.zeros((2, 2)), [np.diag([1, -1])], prepared={"g": [1, 0], "e": [0, 1]})
        >>> kr.Simulator(qubit, duration=1, dt=0.1).records(2).traces.shape
        (2, 10, 1)

    Args:
        hamiltonian: H, in radians per unit of time. It may depend on time, in any form that `MeasurementSDE` takes.
        monitored: Each measured loss operator c, its rate's square root included.
        losses: Each unmonitored loss operator L.
        prepared: The states to tell apart, by name or in a list: kets or density matrices of the whole system.
        efficiency: η, the share of each monitored output that is detected.
        heterodyne: Measure each c as two channels, I and Q.
        args: Values for the functions among the operators, by name.
        tlist: The times of the operators or coefficients that are given as samples.
        order: Of the spline through samples. With 0, each holds until the next.
        dims: The size of each subsystem, where no QuTiP object says it.
        time_unit: Of the operators, and of the `Simulator`'s times, such as "ns" or "us". None leaves it open.
        truncated: The subsystems, by their index in `dims`, whose top level must stay empty. None takes those of five
            or more levels, and any ladder of three or more that a loss operator lowers.
        observables: Hermitian operators, whose means `Simulator.trajectories` gives as its `populations`.
    """

    def __init__(
        self,
        hamiltonian: Operator,
        monitored: Sequence[Operator],
        losses: Sequence[Operator] = (),
        *,
        prepared: Mapping[str, Operator] | Sequence[Operator],
        efficiency: float = 1.0,
        heterodyne: bool = False,
        args: Mapping[str, Any] | None = None,
        tlist: ArrayLike | None = None,
        order: int = 3,
        dims: Sequence[Any] | None = None,
        time_unit: str | None = None,
        truncated: Sequence[int] | None = None,
        observables: Sequence[Operator] = (),
    ) -> None:
        self.space = Space(dims)
        reader = OperatorReader(self.space, args, tlist, order)
        self.hamiltonian = reader.one(HAMILTONIAN, hamiltonian)
        self.monitored = reader.several("monitored", monitored)
        self.losses = reader.several("losses", losses)
        self.marks = reader.marks
        require_measured(len(self.monitored), efficiency)
        self.efficiency = float(efficiency)
        self.quadratures = np.array(HETERODYNE if heterodyne else [1], complex)
        named = _by_name(prepared)
        self.states = tuple(named)
        self.mixtures = [self.space.mixture(f"prepared[{name!r}]", state) for name, state in named.items()]
        self.observables = [self._observable(index, each) for index, each in enumerate(observables)]
        self.time_unit = time_unit
        if time_unit not in (None, SIMULATION_UNIT) and not seconds_in(str(time_unit)):
            raise SettingError("time_unit", f"must be a unit of time, such as ns or us; got {time_unit!r}.")
        self.modes = cut_off_modes(self.space, [*self.monitored, *self.losses], self.mixtures, truncated)

    def _observable(self, index: int, given: Operator) -> np.ndarray:
        name = f"observables[{index}]"
        matrix = self.space.matrix(name, given)
        if not is_hermitian(matrix):
            raise SettingError(name, "must be Hermitian.")
        return matrix

    @property
    def channels(self) -> int:
        return len(self.monitored) * len(self.quadratures)

    def clock(self, dt: float) -> tuple[float, str]:
        """A time in this system's unit, as `Records` take it."""
        if self.time_unit and (seconds := seconds_in(self.time_unit)):
            return dt * seconds, "s"
        return dt, self.time_unit or ""

    def cutoff_error(self, mode: Mode, population: float) -> CutoffError:
        return CutoffError(
            f"The cutoff is too low: the top of {mode.levels} levels of {mode.name} reached a population of "
            f"{population:.2g} (limit {TOP_LEVEL_LIMIT:g}). Give it more levels, or lower the drive. If it truly "
            "ends there, list in `truncated` only the subsystems that do not."
        )


def _by_name(prepared: Any) -> dict[str, Any]:
    if isinstance(prepared, Mapping):
        named = {str(name): state for name, state in prepared.items()}
    elif is_qobj(prepared):
        named = {"0": prepared}
    else:
        named = {str(index): state for index, state in enumerate(prepared)} if np.iterable(prepared) else {}
    if not named:
        raise SettingError("prepared", "needs at least one state, such as {'g': ket, 'e': another}.")
    return named
