"""Work on each qubit of a chip, in which one qubit's trouble stops no other."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from kerr_readout.errors import InputError

Key = TypeVar("Key")
Result = TypeVar("Result")
TROUBLE = (InputError, np.linalg.LinAlgError)


def each_qubit(
    qubits: Sequence[Key], work: Callable[[Key], Result], progress: bool = False
) -> tuple[dict[Key, Result], dict[Key, str]]:
    """The results, and the reasons of the qubits that have none. If all fail, the first one's trouble is raised."""
    results = {}
    reasons: dict[Key, str] = {}
    first: Exception = InputError("There is no qubit to work on.")
    for qubit in tqdm(qubits, "Qubits", disable=len(qubits) == 1 or not progress, leave=False):
        try:
            results[qubit] = work(qubit)
        except TROUBLE as error:
            first = first if reasons else error
            reasons[qubit] = reason_of(error)
    if not results:
        raise first
    return results, reasons


def reason_of(error: Exception) -> str:
    """Without the list of the file's arrays."""
    return str(error).partition("\n")[0]
