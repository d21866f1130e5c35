"""kerr-acquire: a script that takes labelled single-shot traces on a controller."""

from dataclasses import dataclass
from pathlib import Path

from kerr_readout.cli.common import Common
from kerr_readout.cli.config import build
from kerr_readout.cli.job import Values, own_output, run_directory
from kerr_readout.export.controllers.acquire import acquisition_script


@dataclass(frozen=True)
class AcquireConfig(Common):
    target: str
    qubits: str | tuple[str, ...]
    states: tuple[str, ...]
    shots: int
    out: Path | None


def run(values: Values) -> None:
    config = build(AcquireConfig, values)
    folder = own_output(config.out) if config.out else run_directory()
    summary = acquisition_script(config.target, folder, qubits=config.qubits, states=config.states, shots=config.shots)
    print(f"{summary}\nWrote {folder / 'acquire.py'}: see README.md beside it.")
