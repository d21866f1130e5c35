"""kerr-pulse: design the readout pulse on a twin."""

from dataclasses import dataclass
from pathlib import Path

from kerr_readout.cli.common import Common
from kerr_readout.cli.config import build
from kerr_readout.cli.job import Values, note_unused, own_output, run_directory
from kerr_readout.cli.models import open_model
from kerr_readout.errors import SettingError
from kerr_readout.report.pulse import verdict_section
from kerr_readout.workflows.pulse import design_pulse


@dataclass(frozen=True)
class PulseConfig(Common):
    model: Path | None
    methods: tuple[str, ...]
    played: float | str | None
    slot: float | str | None
    error: float | str | None
    qubit: str | tuple[str, ...] | None
    amplitude: float | None
    bandwidth: float | str | None
    grid: float | str | None
    quadratures: int
    cautious: bool | None
    out: Path | None


def run(values: Values) -> None:
    config = build(PulseConfig, values)
    config.claim_resources()
    if config.model is None:
        raise SettingError("model", "is needed: a twin, such as a run's baselines/twin.safetensors.")
    if config.played is None:
        raise SettingError("played", "is needed: the calibration pulse, as a .npy file or a length such as 800ns.")
    note_unused("a design runs on the CPU, and always gives the same pulse", "seed", "device")
    folder = own_output(config.out) if config.out else run_directory()
    designed = design_pulse(
        open_model(config.model, config.methods),
        config.played,
        slot=config.slot,
        error=config.error,
        out=folder,
        qubit=config.qubit,
        amplitude=config.amplitude,
        bandwidth=config.bandwidth,
        grid=config.grid,
        quadratures=config.quadratures,
        cautious=config.cautious,
        progress=config.shows_progress,
    )
    if not isinstance(designed, dict):
        print(
            f"{verdict_section(designed).text()}\n\nWrote {folder / 'pulse.npy'}: see pulse.html and README.md there."
        )
        return
    for name, design in designed.items():
        print(f"{name}\n{verdict_section(design).text()}\n")
    print(f"Wrote a folder for each qubit in {folder}: see pulse.html and README.md in each.")
