"""JSON: Qiskit's results, or named lists of numbers."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.records.formats.arrays import QISKIT, Array, Contents
from kerr_readout.records.formats.binary import nested_arrays
from kerr_readout.records.names import joint_states

# A table's title may begin with a bracket too.
START = re.compile(r"""\s*(?:\{\s*"|\[\s*(?:\{\s*"|\[\s*[-\d[]))""")
_AXES = {3: ("shot", "qubit", "iq"), 4: ("shot", "qubit", "time", "iq")}


def read_json(text: str, path: Path) -> Contents:
    try:
        document = json.loads(text, object_hook=_with_arrays)
    except json.JSONDecodeError as error:
        raise InputError(f"{path} begins as JSON, but is not one whole JSON document: {error}.") from None
    if isinstance(document, dict) and isinstance(document.get("results"), list):
        return _qiskit(document["results"], path)
    variables = document if isinstance(document, dict) else _with_arrays({"array": document})
    return Contents(path, "JSON", list(nested_arrays(variables, path)))


def _with_arrays(members: dict[str, Any]) -> dict[str, Any]:
    """Nested lists of numbers are one array, whose first axis need not count the shots as a list of objects does."""
    for key, value in members.items():
        with suppress(TypeError, ValueError):  # ragged, or no numbers
            if isinstance(value, list) and value and (array := np.array(value)).dtype.kind in "biufO":
                members[key] = array.astype(float) if array.dtype.kind == "O" else array
    return members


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
