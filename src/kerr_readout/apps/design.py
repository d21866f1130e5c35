"""kerr-design: tune a reservoir by gradient."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from kerr_readout.apps.cli import Values, launch, overrides, run_directory
from kerr_readout.apps.config import build
from kerr_readout.apps.settings import Common, FileData, Shots, SimulatedData, gather_shots, split_file
from kerr_readout.errors import SettingError
from kerr_readout.quantum.system import System
from kerr_readout.readout.storage import save_readout
from kerr_readout.records.records import Records
from kerr_readout.tasks.design.settings import DesignSettings

# The most values of a file that a design holds in memory.
_MOST_FILE_VALUES = 200_000_000


@dataclass(frozen=True)
class DesignConfig(Common):
    system: System
    data: SimulatedData | FileData
    design: DesignSettings
    drift: float
    out: Path | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.drift < 1:
            raise SettingError("drift", f"is a relative error, from 0 to below 1; got {self.drift}.")
        if self.drift and isinstance(self.data, FileData):
            raise SettingError("drift", "varies the simulated device, so it cannot use data=file.")


def _design_shots(config: DesignConfig) -> tuple[Records, Records]:
    data, parts = config.data, list[Shots]()
    if isinstance(data, FileData):
        file = data.open()
        total = min(len(file.usable), _MOST_FILE_VALUES // (file.samples * file.channels))
        validation = data.test_shots or max(len(file.states), min(total // 5, total - (data.train_shots or 0)))
        parts.append(
            split_file(
                file,
                replace(data, train_shots=data.train_shots or total - validation, test_shots=validation),
                config.seed,
            )
        )
    else:
        factors = (1 - config.drift, 1.0, 1 + config.drift) if config.drift else (1.0,)
        devices = [config.system.drifted(chi, drive) for chi in factors for drive in factors]
        share = replace(
            data,
            **{key: math.ceil(getattr(data, key) / len(devices)) for key in ("train_shots", "test_shots")},
        )
        for index, device in enumerate(devices):
            suffix = f" {index}" if config.drift else ""
            parts.append(gather_shots(share, device, config, splits=("design" + suffix, "validation" + suffix)))
    return Records.concatenate([part.train for part in parts]), Records.concatenate(
        [c for part in parts for c in part.test or ()]
    )


def design(values: Values) -> float:
    config, folder = build(DesignConfig, values), run_directory()
    config.claim_threads()
    out = config.out or folder / "model.safetensors"
    if isinstance(config.data, FileData):
        config.data.protect(out)
    train, validation = _design_shots(config)

    # Lightning loads last, so that bad input is refused at once.
    from kerr_readout.report.tensorboard import open_logger
    from kerr_readout.tasks.design.search import design_readout

    logger = open_logger(folder)
    readout = design_readout(
        train,
        validation,
        config.design,
        intermediate_frequency=config.data.intermediate_frequency if isinstance(config.data, FileData) else None,
        device=config.device,
        resume_dir=config.cache_dir,
        on_round=lambda index, loss: logger.log_metrics({"design/validation_loss": loss}, index),
        progress=config.shows_progress,
    )
    logger.finalize("success")
    local = ("out", "cache_dir", "threads", "progress")
    readout.notes["command"] = " ".join(
        ["scripts/design.py", *(o for o in overrides() if o.partition("=")[0] not in local)]
    )
    save_readout(readout, out)
    fidelity = readout.notes["validation_fidelity"]
    print(
        f"Designed on {len(train):,} shots. Fidelity on the {len(validation):,} validation shots that chose it: "
        f"{fidelity:.4f}.\nWrote {out}\nTest it on fresh shots: train.py reservoir=designed reservoir.path={out}"
    )
    return fidelity


def main() -> None:
    launch("design", design)
