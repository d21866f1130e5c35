"""Where a user's space was cut off, so that a simulation can check that nothing reaches that edge."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kerr_readout.errors import SettingError
from kerr_readout.quantum.general.space import ROUNDING, Space
from kerr_readout.quantum.general.timed import TimedOperator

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
