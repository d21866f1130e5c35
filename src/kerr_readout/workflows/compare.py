"""`compare`, which is `train.py`: fit every method, test them, do the task, and write the run's folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from kerr_readout.data.records import Records
from kerr_readout.data.shots import Shots, is_chip
from kerr_readout.design.network.recipes import (
    FixedReservoir,
    NetworkOptions,
    RandomReservoir,
    Recipe,
    TailoredReservoir,
    TaughtHead,
)
from kerr_readout.design.network.settings import TAILORED, DesignSettings
from kerr_readout.design.network.shipped import nearest_design
from kerr_readout.errors import SettingError, require_choice, warn
from kerr_readout.files import Files, user_path
from kerr_readout.methods.qubits import AnyModel, as_model
from kerr_readout.report import run_folder
from kerr_readout.report.page import Section
from kerr_readout.report.run import classification_sections, means_sections, task_sections
from kerr_readout.report.verdict import Invocation, NextSteps
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import networks_of, running_with
from kerr_readout.reservoir.solver import Solver
from kerr_readout.simulate.pulse import Played
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.tasks.comparison import Comparison
from kerr_readout.tasks.plan import BASELINES, UNCORRECTED, Choices, Frequencies, Plan, chosen_baselines
from kerr_readout.tasks.sources import Source, Splits, given_splits, splits_of
from kerr_readout.tasks.task import Task
from kerr_readout.tasks.whole_chip import compare_all, weights_from_means

# The paper's counts, which are also the command's.
_SIMULATED_SHOTS = (40, 2400)


@dataclass(frozen=True)
class Destination:
    """
    Attributes:
        key: What the user calls the folder, for a refusal.
        settings: What was asked for, as the report shows it.
        config_files: Hydra's record of that, which belongs to the run's files.
    """

    folder: Path
    key: str
    settings: dict[str, Any] = field(default_factory=dict)
    invocation: Invocation = field(default_factory=Invocation)
    config_files: Files = field(default_factory=dict)


class Run(NamedTuple):
    comparison: Comparison
    sections: list[Section]


def run_task(
    task: Task, splits: Splits, plan: Plan, trainer: dict[str, Any], to: Destination | None, remarks: Sequence[str] = ()
) -> Run:
    """`trainer` has the arguments of the Trainer that fits a head, and `remarks` the warnings so far."""
    plan.require_known_uncorrected()
    # Lightning loads last, so that bad input is refused at once.
    from kerr_readout.report import tensorboard
    from kerr_readout.reservoir.trainer import leads

    if not leads(trainer):
        return _fitted(task, splits, replace(plan, options=replace(plan.options, progress=False)), trainer, remarks)
    if to is None:
        return _fitted(task, splits, plan, trainer, remarks)
    names = [*run_folder.file_names(plan.baseline_files, splits), *to.config_files]
    with (
        run_folder.run_output(to.folder, names, splits.inputs, to.key) as output,
        tensorboard.open_logger(output) as logger,
    ):
        comparison, sections = _fitted(task, splits, plan, {"logger": logger} | trainer, remarks)
        unsaved = run_folder.store_models(output, comparison, splits)
        report = means_sections if splits.are_means else classification_sections
        sections = [*report(comparison, NextSteps(to.folder, to.invocation, splits.spec, unsaved)), *sections]
        metrics = run_folder.write_report(output.scratch, sections, to.settings)
        tensorboard.log_run(logger, to.settings, metrics, sections)
        output.add(to.config_files)
    return Run(comparison, sections)


def _fitted(task: Task, splits: Splits, plan: Plan, trainer: dict[str, Any], remarks: Sequence[str]) -> Run:
    from kerr_readout.reservoir.driver import LightningDriver  # slow to import

    driver = LightningDriver({"logger": False} | trainer, plan.options.progress)
    plan = replace(plan, options=replace(plan.options, driver=driver), simulator=splits.simulator, relabel=task.relabel)
    comparison = weights_from_means(splits, plan) if splits.are_means else compare_all(splits, plan)
    comparison.remarks[:0] = [*remarks, *plan.unused_frequencies(list(comparison.qubits))]
    sections = task_sections(task.run(comparison, splits, plan.seed))
    for section in sections:
        comparison.task |= section.metrics
    return Run(comparison, sections)


def compare(
    train: Source,
    test: Shots | Mapping[str, Records] | None = None,
    reservoir: KerrReservoir | AnyModel | DesignSettings | str | None = None,
    *,
    baselines: Choices = BASELINES,
    head: HeadSettings | str | None = None,
    calibrate: bool | None = None,
    intermediate_frequency: float | str | None = None,
    solver: str | Solver | None = None,
    out: str | Path | None = None,
    train_shots: int | None = None,
    test_shots: int | None = None,
    uncorrected: Sequence[str] = UNCORRECTED,
    qubit_frequency: Frequencies = None,
    played: Played | None = None,
    task: Task | None = None,
    trainer: dict[str, Any] | None = None,
    seed: int = 0,
    device: str | None = None,
    cache_dir: str | Path | None = None,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """What `train.py` does: fit a reservoir and the baselines on the same shots, and score them on others.

    Args:
        train: Labelled shots: `Records`, a dictionary of them by qubit, or `FeedlineRecords`. Or where they come from:
            a file, which may hold a chip, a sweep or repeated measurements, or a `Simulator`, which allows the
            baselines that need the system.
        test: Held-out shots. None splits `train`, or cross-validates it if it is in memory and no count is given.
        reservoir: A `KerrReservoir`, a fitted model to refit, "designed" for the shipped one, "tailored", or the
            `DesignSettings` to tailor one with. None draws the paper's five nodes.
        baselines: Their names, as for the `baselines` key, or unfitted methods: see `Method`. A dictionary names them.
        head: As for `fit_readout`; or "taught", to make the network whose head the twin taught the `main` method.
        calibrate: As for `fit_readout`.
        intermediate_frequency: As for `fit_readout`.
        solver: As for `fit_readout`.
        out: A folder for the report, `metrics.json`, TensorBoard's events and every fitted method.
        train_shots: How many of `train` train.
        test_shots: How many of them test.
        uncorrected: A feedline's methods that leave crosstalk as it is.
        qubit_frequency: For the effective temperature from points, such as "5.1GHz"; or a dictionary by qubit.
        played: The readout pulse, as for `design_pulse`. It settles the twin's κ and shifts under a shaped pulse.
        task: A `TomographyTask` or a `ParityTask` to do with the fitted readout. They need a `Simulator`.
        trainer: Arguments of the Lightning Trainer that fits the head.
        seed: Of the simulated shots, the split and the folds.
        device: Where the network is integrated. None leaves it where it is.
        cache_dir: Keeps a tailored design's finished rounds, so that the same call resumes.
        progress: Show progress bars.
        **options: For a file, as for `read_records`.

    Returns:
        An object with `methods` and `scores` by name, `qubits` with the same for each qubit, `main`, the method
        that is `recommended`, each qubit's matrix in `assignments`, the reason for each method in `left_out` and for
        each qubit in `failed`, the run's warnings as `remarks`, and the results of a `task`. Mean traces give a method
        and no scores.
    """
    simulator = train if isinstance(train, Simulator) else None
    task = task or Task()
    task.require(simulator)
    network, remarks = _network(reservoir, simulator)
    stored = None
    if isinstance(network, AnyModel):
        network = stored = running_with(network, solver, device)
    if isinstance(head, str):
        require_choice("head", head, ("taught",))
        head = TaughtHead()
    _note_unused(network, head, trainer)
    if test is None:
        counts = (train_shots, test_shots)
        splits = splits_of(train, counts, _SIMULATED_SHOTS, seed, stored, options)
    else:
        splits = _split_by_hand(train, test, stored, [train_shots, test_shots, *options.values()])
    plan = Plan(
        network,
        chosen_baselines(baselines, needs_twin=isinstance(head, TaughtHead)),
        NetworkOptions(head or HeadSettings(), solver, device=device, cache_dir=cache_dir, progress=progress),
        calibrate,
        intermediate_frequency,
        uncorrected,
        seed,
        qubit_frequency=qubit_frequency,
        played=played,
    )
    to = None if out is None else Destination(user_path(out), "out")
    return run_task(task, splits, plan, trainer or {}, to, remarks).comparison


def _split_by_hand(
    train: Source, test: Shots | Mapping[str, Records], model: AnyModel | None, splitting: list[object]
) -> Splits:
    if not (isinstance(train, Shots) or is_chip(train)) or any(option is not None for option in splitting):
        raise SettingError("test", "goes with training shots in memory, and with no option that reads or splits them.")
    return given_splits(train, test, model)


def _network(
    reservoir: KerrReservoir | AnyModel | DesignSettings | str | None, simulator: Simulator | None
) -> tuple[Recipe | AnyModel, list[str]]:
    """With any warnings on it."""
    if isinstance(reservoir, str):
        require_choice("reservoir", reservoir, ("tailored", "designed"))
        if reservoir == "designed":
            return nearest_design(simulator.system if simulator else None)
        reservoir = TAILORED
    if reservoir is None:
        return RandomReservoir(), []
    if isinstance(reservoir, DesignSettings):
        return TailoredReservoir(**vars(reservoir)), []
    if isinstance(reservoir, KerrReservoir):
        return FixedReservoir(reservoir), []
    return as_model(reservoir), []


def trainer_is_idle(network: Recipe | AnyModel) -> str | None:
    """Why the Trainer's arguments would have no effect, if so."""
    if isinstance(network, TailoredReservoir):
        return "a tailored network and its head are tuned together, by the design's own Trainer"
    return "this model has no head to fit" if isinstance(network, AnyModel) and not networks_of(network) else None


def _note_unused(network: Recipe | AnyModel, head: HeadSettings | None, trainer: dict[str, Any] | None) -> None:
    if trainer and (reason := trainer_is_idle(network)):
        warn(f"trainer has no effect here: {reason}.", stacklevel=3)
    if head not in (None, HeadSettings()) and isinstance(network, AnyModel | TailoredReservoir):
        warn("head has no effect here: a designed or stored network comes with its head.", stacklevel=3)
