"""Writing the script with which a controller takes labelled single-shot traces."""

from collections.abc import Sequence
from pathlib import Path

from kerr_readout.errors import SettingError, require_choice, warn
from kerr_readout.hardware.controllers import CONTROLLERS
from kerr_readout.hardware.controllers.script import script_files
from kerr_readout.hardware.folder import write_export
from kerr_readout.limits import require_size


def acquisition_script(
    target: str,
    out: str | Path,
    *,
    qubits: str | Sequence[str] = ("q0",),
    states: Sequence[str] = ("g", "e"),
    shots: int = 4000,
) -> str:
    """What `acquire.py` does: write a script that takes labelled traces on a controller, and return a few words on it.

    The script's file needs no key but `data.path`, and says how its shots were taken, so that an export needs none.

    Args:
        target: "qua", "shfqa", "qblox" or "qick".
        out: The folder. Files in it that this package did not write are never replaced.
        qubits: Their names. For QUA those of their readout elements, and for the SHFQA of their logical signal groups.
        states: The names of the states that each qubit is prepared in.
        shots: In all. It is rounded up so that every preparation comes equally often.
    """
    require_choice("target", target, CONTROLLERS)
    require_size("shots", shots, 1, "shots")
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
