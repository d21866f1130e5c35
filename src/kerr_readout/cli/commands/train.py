"""kerr-train: fit a readout, and compare it with the baselines."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from kerr_readout.cli import job
from kerr_readout.cli.common import Common, OdeOptions
from kerr_readout.cli.config import build, in_group
from kerr_readout.cli.data import FileData, SimulatedData
from kerr_readout.cli.job import Values, note_unused
from kerr_readout.cli.models import baseline_choice, stored_or_shipped
from kerr_readout.cli.system import with_system
from kerr_readout.cli.trainer import among_processes, trainer_options
from kerr_readout.design.network.recipes import NetworkOptions, RandomReservoir, Recipe, StoredReservoir, TaughtHead
from kerr_readout.errors import SettingError
from kerr_readout.methods.qubits import AnyModel
from kerr_readout.report.page import terminal_text
from kerr_readout.report.run_folder import REPORT
from kerr_readout.report.verdict import Invocation, key_value
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.readout import networks_of, running_with
from kerr_readout.reservoir.solver import Solver
from kerr_readout.simulate.simulator import AnySystem
from kerr_readout.tasks.parity import ParityTask
from kerr_readout.tasks.plan import NETWORK, Plan, chosen_baselines
from kerr_readout.tasks.task import Task
from kerr_readout.tasks.tomography import TomographyTask
from kerr_readout.workflows.compare import Destination, run_task, trainer_is_idle


@dataclass(frozen=True)
class TrainConfig(Common):
    """A group's `_target_` names its class. The unions are for a user's own config that has none."""

    system: AnySystem
    data: SimulatedData | FileData
    reservoir: RandomReservoir | StoredReservoir
    head: HeadSettings
    task: Task | TomographyTask | ParityTask
    trainer: dict[str, Any]
    baselines: tuple[str | dict[str, Any], ...]
    solver: str | None
    ode: OdeOptions

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.reservoir, RandomReservoir) and self.head != HeadSettings():
            raise SettingError("head", "settings apply to a random network only: a designed one comes with its head.")
        simulator = self.data.simulator(self.system, self) if isinstance(self.data, SimulatedData) else None
        with in_group("task"):
            self.task.require(simulator)


def run(values: Values) -> float:
    """Returns the fidelity, for Hydra's sweepers."""
    config = build(TrainConfig, with_system(values))
    config.claim_resources()
    # A bad key is refused before any shot is made.
    choices = [baseline_choice(entry) for entry in config.baselines]
    baselines = chosen_baselines(choices, needs_twin=isinstance(config.head, TaughtHead))
    solver = config.ode.solver(config.solver) or ("fused" if job.in_sweep() and config.device == "cpu" else None)
    network, remarks = _network(config, solver)
    _note_unused_before(network)
    plan = Plan(
        network,
        baselines,
        NetworkOptions(
            config.head, solver, device=config.device, cache_dir=config.cache_dir, progress=config.shows_progress
        ),
        config.data.calibrate,
        config.data.intermediate_frequency,
        config.data.uncorrected,
        config.seed,
        qubit_frequency=config.data.qubit_frequency,
        played=config.data.played,
    )
    splits = config.data.splits(config.system, config, network if isinstance(network, AnyModel) else None)
    if isinstance(config.reservoir, StoredReservoir) and config.reservoir.path:
        splits = replace(splits, inputs=[*splits.inputs, config.reservoir.path])
    trainer = trainer_options(config.trainer)
    invocation = Invocation(job.checkout(), _tailoring_keys(config))
    to = Destination(job.run_directory(), "hydra.run.dir", values, invocation, job.config_files())
    with among_processes(trainer) as leads, in_group("", intermediate_frequency="data.intermediate_frequency"):
        comparison, sections = run_task(config.task, splits, plan, trainer, to, remarks)
    if not leads:
        return math.nan
    if NETWORK in comparison.left_out and not comparison.has_traces:
        note_unused("integrated points have no use for a network", "reservoir", "head", "trainer", "solver", "ode")
    if not any(qubit.blobs for qubit in comparison.qubits.values()):
        note_unused("a temperature comes from the mixture of integrated points", "data.qubit_frequency")
    if not comparison.diagnoses:
        note_unused("it is for the diagnosis by a twin of traces", "data.played")
    if not job.in_sweep():
        print(terminal_text(sections), f"Report: {to.folder / REPORT}", sep="\n\n")
    # A sweeper must not take a filter's fidelity for that of a network that failed.
    has_failed = splits.are_means or (NETWORK in comparison.left_out and comparison.has_traces)
    return math.nan if has_failed else comparison.scores[comparison.main].fidelity


def _network(config: TrainConfig, solver: Solver | str | None) -> tuple[Recipe | AnyModel, list[str]]:
    if not isinstance(config.reservoir, StoredReservoir):
        return config.reservoir, []
    system = config.system if isinstance(config.data, SimulatedData) else None
    stored, remarks = stored_or_shipped(config.reservoir.path, config.reservoir.methods, system)
    return running_with(stored, solver, config.device), remarks


def _note_unused_before(network: Recipe | AnyModel) -> None:
    note_unused("a head's fit takes no gradient through the network", "ode.adjoint")
    if reason := trainer_is_idle(network):
        note_unused(reason, "trainer")
    if isinstance(network, AnyModel) and not networks_of(network):
        note_unused("this model has no network", "solver", "ode")


def _tailoring_keys(config: TrainConfig) -> tuple[str, ...] | None:
    """The keys that repeat this run, but for its network. Parity monitoring sets its own head, so it has none."""
    if job.has_own_config() or isinstance(config.task, ParityTask):
        return None
    keys = job.typed_keys(without=("reservoir", "head", "trainer", "baselines", "experiment"))
    if job.choice("experiment") and isinstance(config.data, SimulatedData):
        # An experiment also sets a random network's keys, so what it does to the shots is spelt out.
        typed = {key.partition("=")[0] for key in keys}
        data = {f"data.{name}": value for name, value in asdict(config.data).items() if value is not None}
        implied = {"system": job.choice("system"), **data}
        return (*(f"{key}={key_value(value)}" for key, value in implied.items() if key not in typed), *keys)
    return tuple(keys)
