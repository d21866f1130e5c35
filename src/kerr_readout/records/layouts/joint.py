"""Labels such as 011 that name every qubit's state, in a file that has shots of their own for each qubit."""

import shlex
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.records.averages import contrast
from kerr_readout.records.names import joint_states
from kerr_readout.records.shot_file import ShotFile

# A qubit follows a label if that explains this much of its signal, in variances of the noise.
_LEAST_CONTRAST = 0.1
_CLEARLY = 4


class Seat(NamedTuple):
    """Which of how many qubits of a file this one is."""

    position: int
    qubits: int

    def letters(self, states: Sequence[str], bit_order: str | None) -> np.ndarray | None:
        """(this qubit's, its mirror image's) letter of each state, if those are joint ones."""
        if self.qubits == 1:
            return None
        # Stored as numbers, 00 and 01 have lost a zero.
        is_short = set("".join(states)) <= set("012") and any(len(state) > 1 for state in states)
        joint = joint_states([state.zfill(self.qubits) for state in states] if is_short else states, self.qubits)
        own = -1 - self.position if bit_order == "right" else self.position
        return None if joint is None else np.array([[state[own], state[-1 - own]] for state in joint]).T

    def require_levels(self, states: Sequence[str], name: str) -> None:
        """Scored on the joint states of them all, a good qubit would look like a poor one."""
        if self.qubits == 1:
            return
        if any(joint_states(states, count) and {"0" * count, "g" * count} & set(states) for count in range(2, 65)):
            raise InputError(f"{name} has {self.qubits} qubits, but labels such as {states[0]}. Give a letter to each.")
        if list(states) == [str(number) for number in range(min(2**self.qubits, len(states) + 1))]:
            key = shlex.quote(f"data.states=[{','.join(map(''.join, product('01', repeat=self.qubits)))}]")
            raise InputError(
                f"{name} has {self.qubits} qubits and {len(states)} numbered states. If those are their joint states, "
                f"set {key}. If they are each qubit's levels, give their names there."
            )


def follows_mirror(file: ShotFile, mirrored: np.ndarray) -> bool:
    """Whether the shots depend far more on the labels that the other bit order would give them."""
    some = file.sample()
    own, other = (contrast(some.traces, labels) for labels in (some.labels, mirrored[some.shot_numbers]))
    return other > max(_LEAST_CONTRAST, _CLEARLY * own)
