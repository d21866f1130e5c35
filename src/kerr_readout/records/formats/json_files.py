"""JSON: Qiskit's results, or named lists of numbers."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.records.formats.arrays import Array, Contents
from kerr_readout.records.formats.binary import nested_arrays
from kerr_readout.records.names import joint_states

QISKIT = "Qiskit"
# A table's title may begin with a bracket too.
START = re.compile(r"""\s*(?:\{\s*"|\[\s*(?:\{\s*"|\[\s*[-\d[]))""")
_AXES = {3: ("shot", "qubit", "iq"), 4: ("shot", "qubit", "time", "iq")}


def read_json(text: str, path: Path) -> Contents:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path} begins as JSON, but is not one whole JSON document: {error}.") from None
    if isinstance(document, dict) and isinstance(document.get("results"), list):
        return _qiskit(document["results"], path)
    is_rows = isinstance(document, list) and isinstance(document[0], dict)
    if is_rows:
        document = {key: [row.get(key) for row in document] for key in document[0]}
    return Contents(
        path, "JSON", list(nested_arrays(document if isinstance(document, dict) else {"array": document}, path))
    )


def _qiskit(results: list[dict[str, Any]], path: Path) -> Contents:
    """The experiments are the prepared states if their names say so. Otherwise the user is asked."""
    memories = [np.array(each.get("data", {}).get("memory", "")) for each in results]
    is_averaged = any(each.get("meas_return") == "avg" for each in results)
    if is_averaged or not memories or any(each.ndim not in _AXES or each.dtype.kind not in "if" for each in memories):
        raise InputError(
            f"This Qiskit result has no single shots' I and Q: {path}. Use meas_level=1, meas_return='single'."
        )
    if len({memory.shape for memory in memories}) > 1:
        raise InputError(f"The experiments in {path} differ in their shots or qubits. Save those of one calibration.")
    memory = np.stack(memories) @ np.array([1, 1j])
    titles = [str(each.get("header", {}).get("name", "")) for each in results]
    states = joint_states(titles, qubits=memory.shape[2])
    dims = ("state" if states else "experiment", *_AXES[memory.ndim][:-1])
    arrays = [Array.in_memory("memory", memory, dims=dims)]
    if states:
        arrays.append(Array.in_memory("state", np.array(states), dims=dims[:1]))
    return Contents(path, QISKIT, arrays)
