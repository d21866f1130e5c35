"""The script that takes labelled traces on a controller, and the order in which it prepares the qubits."""

import json
from collections.abc import Sequence
from itertools import product

import numpy as np

from kerr_readout.errors import SettingError
from kerr_readout.hardware.templates import filled
from kerr_readout.outputs import Files
from kerr_readout.records.acquisition import CONTROLLER_TITLES
from kerr_readout.records.layouts.named_arrays import ACQUIRED_FORMAT, ACQUIRED_VERSION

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
