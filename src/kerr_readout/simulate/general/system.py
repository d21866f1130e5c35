"""A user's own measured system, with the states that its shots start from and the edges at which it was cut off."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.data.units import SIMULATION_UNIT, seconds_in
from kerr_readout.errors import SettingError
from kerr_readout.simulate.general.space import ROUNDING, Space, is_hermitian, is_qobj
from kerr_readout.simulate.general.timed import HAMILTONIAN, OperatorReader, TimedOperator, require_measured
from kerr_readout.simulate.system import HETERODYNE

# A subsystem of so many levels is taken for an oscillator, and so is a ladder of so many that a loss lowers.
_OSCILLATOR_LEVELS = 5
_LADDER_LEVELS = 3
# A short ladder that is prepared with this much in its top level, such as a qutrit in f, truly ends there.
_PREPARED_AT_TOP = 0.5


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

    Args:
        hamiltonian: H, in radians per unit of time. It may depend on time, in any form that `MeasurementSDE` takes.
        monitored: Each measured loss operator c, its rate's square root included.
        losses: Each unmonitored loss operator L.
        prepared: The states to tell apart, by name or in a list: kets or density matrices of the whole system.
        efficiency: η, the share of each monitored output that is detected.
        heterodyne: Measure each c as two channels, I and Q.
        args: As for `MeasurementSDE`.
        tlist: As for `MeasurementSDE`.
        order: As for `MeasurementSDE`.
        dims: As for `MeasurementSDE`.
        time_unit: Of the operators, and of the `Simulator`'s times, such as "ns" or "us". None leaves it open.
        truncated: The subsystems, by their index in `dims`, whose top level must stay empty. None takes those of five
            or more levels, and any ladder of three or more that a loss operator lowers.
        observables: Hermitian operators, whose means `Simulator.trajectories` gives as its `populations`.
    """

    def __init__(
        self,
        hamiltonian: Any,
        monitored: Sequence[Any],
        losses: Sequence[Any] = (),
        *,
        prepared: Mapping[str, Any] | Sequence[Any],
        efficiency: float = 1.0,
        heterodyne: bool = False,
        args: Mapping[str, Any] | None = None,
        tlist: ArrayLike | None = None,
        order: int = 3,
        dims: Sequence[Any] | None = None,
        time_unit: str | None = None,
        truncated: Sequence[int] | None = None,
        observables: Sequence[Any] = (),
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

    def _observable(self, index: int, given: Any) -> np.ndarray:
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
