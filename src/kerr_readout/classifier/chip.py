"""One method for each qubit of a chip, by name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.storage.files import write_model
from kerr_readout.classifier.storage.saving import chip_contents
from kerr_readout.classifier.wrapped import for_reading
from kerr_readout.errors import InputError, about, warn
from kerr_readout.records.places import listed


@dataclass(eq=False)
class ChipReadout:
    """A fitted readout of qubits that each have shots of their own. It saves, loads, refits and exports as any method.

    `compare` and `train.py` make one from a file of several qubits.

    Attributes:
        qubits: Each qubit's own method, under the file's name for it.
        dead: The qubits that read no better than chance. Using one gets a warning.
    """

    qubits: dict[str, Classifier]
    dead: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.qubits:
            raise InputError("A chip's readout needs at least one qubit.")
        self.qubits = {name: for_reading(qubit) for name, qubit in self.qubits.items()}

    @property
    def states(self) -> dict[str, tuple[str, ...]]:
        return {name: qubit.states for name, qubit in self.qubits.items()}

    def predict_proba(self, shots: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        """Each qubit's probabilities, (shots, states), by name.

        Args:
            shots: The points or traces of some or all of the qubits, by name.
        """
        return self._each("predict_proba", shots)

    def predict(self, shots: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        """The name of each shot's state, for each qubit by name.

        Args:
            shots: As for `predict_proba`.
        """
        return self._each("predict", shots)

    def _each(self, member: str, shots: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        answers = {}
        for name, qubit in methods_for(self, shots).items():
            with about(name):
                answers[name] = getattr(qubit, member)(shots[name])
        return answers

    def save(self, path: str | Path) -> None:
        """Write it, atomically. `load_readout` opens it.

        Args:
            path: The file, usually named *.safetensors.
        """
        write_model(path, chip_contents(self.qubits, self.dead))


def methods_for(chip: ChipReadout, by_name: object) -> dict[str, Classifier]:
    """The methods of the qubits that a dictionary of shots has."""
    if not isinstance(by_name, Mapping):
        raise InputError(
            f"This model reads the qubits {listed(list(chip.qubits))}. Give it their shots as a dictionary by name, or "
            "take one qubit's method from model.qubits."
        )
    if unknown := [str(name) for name in by_name if name not in chip.qubits]:
        raise InputError(f"The model knows the qubits {listed(list(chip.qubits))}, but not {listed(unknown)}.")
    warn_of_dead(chip, by_name)
    return {name: chip.qubits[name] for name in by_name}


def warn_of_dead(chip: ChipReadout, used: Iterable[str]) -> None:
    if dead := [name for name in used if name in chip.dead]:
        warn(f"{listed(dead)} read no better than chance in training, so expect guesses.", stacklevel=4)
