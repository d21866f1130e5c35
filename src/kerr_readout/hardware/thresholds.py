"""For integrated points: each qubit's rotation and threshold, in no one controller's conventions."""

import json
from typing import Any

from kerr_readout.baselines.filters import Filter
from kerr_readout.hardware.linear import cut_of, raw_filter
from kerr_readout.hardware.templates import filled

THRESHOLDS_VERSION = 1
_SUMMARY = (
    "This model reads points that are already integrated, so there are no weights to load. thresholds.json has each "
    "qubit's cut, in the units of the training shots. Check your controller's sense of rotation on a few shots."
)


def threshold_files(qubits: dict[str, Filter]) -> tuple[dict[str, str | bytes], str]:
    """Each file's content by name, and what to tell the user."""
    content = {"version": THRESHOLDS_VERSION, "qubits": [_entry(name, method) for name, method in qubits.items()]}
    return {"thresholds.json": json.dumps(content, indent=1) + "\n", "README.md": filled("thresholds.md")}, _SUMMARY


def _entry(name: str, method: Filter) -> dict[str, Any]:
    weights, offsets = raw_filter(method)
    entry = {"name": name, "states": method.states, "weights": weights[0].T.tolist(), "offsets": offsets.tolist()}
    if len(method.states) == 2 and (cut := cut_of(method)):
        entry |= {"angle_degrees": cut.degrees, "threshold": cut.threshold}
    return entry
