"""The designs that come with the package."""

from dataclasses import asdict
from pathlib import Path

from kerr_readout.classifier.storage.loading import load_readout
from kerr_readout.errors import InputError
from kerr_readout.quantum.simulator import AnySystem
from kerr_readout.quantum.system import System
from kerr_readout.readout.model import Readout

DESIGNS = Path(__file__).parent / "designs"


def designed_readout(system: str) -> Readout:
    """The designed reservoir, with its head, that ships for one of the paper's systems with its default parameters.

    Args:
        system: "dispersive" or "jc".
    """
    shipped = {path.stem: path for path in DESIGNS.glob("*.safetensors")}
    if system not in shipped:
        raise InputError(
            f"No designed reservoir ships for {system}, only for {' and '.join(sorted(shipped))}. Use "
            "reservoir=tailored, or make one with scripts/design.py and pass it as reservoir.path."
        )
    return load_readout(shipped[system])


def nearest_design(system: AnySystem | None) -> tuple[Readout, list[str]]:
    """The shipped design for this kind of system (None: a lab's file), and a warning if it was made for another."""
    way_out = "It may lose to a filter: use reservoir=tailored, or make your own with scripts/design.py."
    if not isinstance(system, System):
        other = "this file" if system is None else "this one"
        return designed_readout("dispersive"), [
            f"The shipped design was made for the paper's system, not for {other}. {way_out}"
        ]
    like_the_paper = system.qubits == 2 and system.detection == "homodyne" and (system.dispersive_shifts > 0).all()
    design, own = designed_readout(system.model if like_the_paper else "this system"), asdict(System(system.model))
    given = asdict(system) | ({"drive": "a pulse", "drive_dt": None} if isinstance(system.drive, tuple) else {})
    changes = [f"{key} = {own[key]}, not {value}" for key, value in given.items() if value != own[key]]
    return design, [
        f"The shipped design was made for another system ({'; '.join(changes)}). {way_out}"
    ] if changes else []
