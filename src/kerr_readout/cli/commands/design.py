"""kerr-design: tune a reservoir by gradient."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from kerr_readout.cli import job
from kerr_readout.cli.common import Common, OdeOptions
from kerr_readout.cli.config import build, in_group
from kerr_readout.cli.data import FileData, SimulatedData, announce
from kerr_readout.cli.job import Values, note_unused
from kerr_readout.cli.system import with_system
from kerr_readout.cli.trainer import among_processes, trainer_options
from kerr_readout.data.records import Records
from kerr_readout.data.shots import by_qubit
from kerr_readout.design.network.search import design_shots, require_drift
from kerr_readout.design.network.settings import DesignSettings
from kerr_readout.errors import SettingError
from kerr_readout.files import output_in, require_free_file, require_not_input
from kerr_readout.methods.fidelity import wilson_interval
from kerr_readout.report.page import Shown
from kerr_readout.report.run_folder import MODEL, run_output
from kerr_readout.report.verdict import Invocation, key_value, layout_keys, shown_path
from kerr_readout.reservoir.solver import Solver
from kerr_readout.simulate.simulator import AnySystem
from kerr_readout.tasks.sources import first_readable
from kerr_readout.tasks.split import split_file

# The most values of a file that a design holds in memory, and one in how many of its shots choose among rounds.
_MOST_FILE_VALUES = 200_000_000
_ONE_VALIDATES_IN = 5
# These say nothing of how a design came about.
_LOCAL_KEYS = ("out", "cache_dir", "threads", "progress")


@dataclass(frozen=True)
class DesignConfig(Common):
    system: AnySystem
    data: SimulatedData | FileData
    design: DesignSettings
    ode: OdeOptions
    drift: float
    out: Path | None
    trainer: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_drift(self.drift)
        if self.drift and isinstance(self.data, FileData):
            raise SettingError("drift", "varies the simulated device, so it cannot use data=file.")


def run(values: Values) -> float:
    config = build(DesignConfig, with_system(values))
    config.claim_resources()
    folder = job.run_directory()
    out = job.own_output(config.out or folder / MODEL)
    require_free_file(out)
    settings = replace(config.design, solver=config.ode.solver(Solver.of(config.design.solver).name) or "torchdiffeq")
    data = config.data
    if isinstance(data, FileData):
        train, validation = _from_file(data, config.seed, out)
    else:
        simulator = data.simulator(config.system, config)
        train, validation = design_shots(
            simulator, data.train_shots, data.test_shots, drift=config.drift, seed=config.seed
        )

    # Lightning loads last, so that bad input is refused at once.
    from kerr_readout.design.network.search import design_readout
    from kerr_readout.report.tensorboard import open_logger

    trainer = trainer_options(config.trainer)
    design = partial(
        design_readout,
        train,
        validation,
        settings,
        calibrate=data.calibrate,
        intermediate_frequency=data.intermediate_frequency,
        device=config.device,
        resume_dir=config.cache_dir,
        trainer=trainer,
    )
    with among_processes(trainer) as leads, in_group("", intermediate_frequency="data.intermediate_frequency"):
        if not leads:
            design()
            return math.nan
        config_files = job.config_files()
        # With its model in the folder, a design is that folder's run.
        inputs = data.paths if isinstance(data, FileData) else []
        own = (
            output_in(folder, config_files, "design")
            if config.out
            else run_output(folder, [MODEL, *config_files], inputs, "hydra.run.dir")
        )
        with own as output, open_logger(output) as logger:
            readout = design(
                on_round=lambda index, loss: logger.log_metrics({"design/validation_loss": loss}, index),
                progress=config.shows_progress,
            )
            readout.notes["command"] = " ".join(["scripts/design.py", *job.typed_keys(without=_LOCAL_KEYS)])
            readout.save(out if config.out else output.path(MODEL))
            output.add(config_files)
    fidelity = readout.notes["validation_fidelity"]
    print(
        f"Designed on {len(train):,} shots. Fidelity on the {len(validation):,} validation shots that chose it: "
        f"{Shown(fidelity, wilson_interval(fidelity, len(validation)))}.\nWrote {out}\n{_next_step(config, out)}"
    )
    return fidelity


def _from_file(data: FileData, seed: int, out: Path) -> tuple[Records, Records]:
    note_unused("the shots come from a file", "system")
    whole = data.open()
    if whole.spec.tones is not None:
        raise SettingError("data.tones", "is for train.py, where reservoir=tailored designs a network for each qubit.")
    whole.only_place()
    file = first_readable(whole, None)
    announce(file)
    require_not_input(out, whole.paths)
    total = min(len(file.usable), _MOST_FILE_VALUES // (file.samples * file.channels))
    spare = min(total // _ONE_VALIDATES_IN, total - (data.train_shots or 0))
    validation = data.test_shots or max(len(file.states), spare)
    split = split_file(file, data.train_shots or total - validation, validation, seed)
    return by_qubit(split.train)[0], Records.concatenate([by_qubit(chunk)[0] for chunk in split.test or ()])


def _next_step(config: DesignConfig, model: Path) -> str:
    invocation = Invocation(job.checkout())
    if isinstance(config.data, FileData):
        # The design may have used every shot of the file, and those cannot test it.
        labels = shown_path(job.run_directory() / "labels.csv")
        keys = f"model={shown_path(model)}", *layout_keys(config.data), f"out={labels}"
        return (
            "To test it, give train.py a file of fresh shots, with reservoir=designed and this model as reservoir.path."
            f"\nTo label shots, put their file in data.path:\n  {invocation.command('predict', *keys)}"
        )
    record = {"duration": config.data.duration, "dt": config.data.dt, "backend": config.data.backend}
    command = invocation.command(
        "train",
        *job.config_dir_flags(),
        f"system={job.choice('system')}",
        *(key for key in job.typed_keys(among=["system"]) if not key.startswith("system=")),
        *(f"data.{name}={key_value(value)}" for name, value in record.items()),
        "reservoir=designed",
        f"reservoir.path={shown_path(model)}",
    )
    return f"To test it on fresh shots:\n  {command}"
