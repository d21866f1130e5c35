"""The script that takes labelled traces on a controller, and the order in which it prepares the states."""

import json
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Annotated

import numpy as np

from kerr_readout.data.acquisition import CONTROLLER_TITLES
from kerr_readout.data.layouts.named_arrays import ACQUIRED_FORMAT, ACQUIRED_VERSION
from kerr_readout.defaults import preset
from kerr_readout.errors import SettingError, warn
from kerr_readout.export.controllers import CONTROLLERS
from kerr_readout.export.request import filled, write_export
from kerr_readout.files import Files
from kerr_readout.settings import one_of, size, validated

_USUAL = preset("acquire")

# A round has every joint state if there are no more than the first. A program holds it whole, up to the second.
_ROWS_AIMED_AT = 32
_MOST_ROWS = 1024


def round_of_states(qubits: int, states: int) -> np.ndarray:
    """One round, (rows, qubits). Any two qubits go through every pair of states equally often.

    It is an orthogonal array: each qubit's state is a different sum of a few free digits.
    """
    digits = qubits.bit_length()
    while digits < qubits and states ** (digits + 1) <= _ROWS_AIMED_AT:
        digits += 1
    if states**digits > _MOST_ROWS:
        raise SettingError("qubits", f"has too many for {states} states: a round is limited to {_MOST_ROWS} shots.")
    # The digits themselves first; then the longest sums, which tie the fewest small groups of qubits together.
    sums = sorted(product((1, 0), repeat=digits), key=lambda used: (sum(used) != 1, -sum(used)))[:qubits]
    rows = np.array(list(product(range(states), repeat=digits))) @ np.array(sums).T % states
    return rows if qubits == 1 else np.random.default_rng(0).permutation(rows)


def script_files(target: str, qubits: Sequence[str], states: Sequence[str], shots: int) -> tuple[Files, int]:
    """Each file's content by name, and the shots that the script takes, which are whole rounds."""
    rows = round_of_states(len(qubits), len(states))
    rounds = -(-shots // len(rows))
    values = {
        "target": target,
        "title": CONTROLLER_TITLES[target],
        "format": ACQUIRED_FORMAT,
        "version": ACQUIRED_VERSION,
        # As literals, so that no name can become code.
        "qubits": ascii(list(qubits)),
        "states": ascii(list(states)),
        "rows": [json.dumps(row) for row in rows.tolist()],
        "rounds": rounds,
        "has_several": len(qubits) > 1,
    }
    files: Files = {
        "acquire.py": filled(f"{target}/acquire.py.txt", **values),
        "README.md": filled(f"{target}/acquire.md", **values),
    }
    return files, rounds * len(rows)


@validated
def acquisition_script(
    target: Annotated[str, one_of(*CONTROLLERS)],
    out: str | Path,
    *,
    qubits: str | Sequence[str] = _USUAL.qubits,
    states: Sequence[str] = _USUAL.states,
    shots: Annotated[int, size(1, "shots")] = _USUAL.shots,
) -> str:
    """What `acquire.py` does: write a script that takes labelled traces on a controller, and return a few words on it.

    The script's file needs no key but `data.path`, and says how its shots were taken, so that an export needs none.

    Examples:
        >>> summary = kr.acquisition_script("qick", "acquire", qubits=["q0", "q1"], shots=8000)

    Args:
        target: "qua", "shfqa", "qblox" or "qick".
        out: The folder. Files in it that this package did not write are never replaced.
        qubits: Their names. For QUA those of their readout elements, and for the SHFQA of their logical signal groups.
        states: The names of the states that each qubit is prepared in.
        shots: In all. It is rounded up so that every preparation comes equally often.
    """
    qubits = _names("qubits", qubits, least=1)
    states = _names("states", states, least=2)
    files, taken = script_files(target, qubits, states, shots)
    write_export(out, files)
    most_states = CONTROLLERS[target].most_states
    if most_states and len(states) > most_states:
        warn(f"These shots will train any method, but target={target} holds weights for {most_states} states at most.")
    return f"The script takes {taken:,} shots of {len(qubits)} qubit(s) in {len(states)} states."


def _names(key: str, given: str | Sequence[str], least: int) -> list[str]:
    names = [given] if isinstance(given, str) else [str(name) for name in given]
    if len(names) < least or len(set(names)) < len(names) or not all(name.strip() for name in names):
        raise SettingError(key, f"must list {least} or more different names, got {names}.")
    return names
