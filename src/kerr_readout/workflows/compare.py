"""`compare`, which is `train.py`: fit every method, test them, do the task, and write the run's folder."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kerr_readout.data.records import Records, Shots
from kerr_readout.design.network.settings import TAILORED, DesignSettings, nearest_design
from kerr_readout.errors import SettingError, require_choice
from kerr_readout.files import Files, Output, user_path
from kerr_readout.methods.contract import Method
from kerr_readout.methods.qubits import Model, Qubits
from kerr_readout.report import run_folder
from kerr_readout.report.page import Section, terminal_text
from kerr_readout.report.run import classification_sections, means_sections
from kerr_readout.report.tasks import task_sections
from kerr_readout.report.verdict import Invocation, NextSteps
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import networks_of, running_with
from kerr_readout.reservoir.solver import Solver
from kerr_readout.settings import in_group
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.simulate.system import Played
from kerr_readout.tasks.comparison import Comparison
from kerr_readout.tasks.evaluation import evaluate
from kerr_readout.tasks.fitting import fit_methods
from kerr_readout.tasks.plan import (
    BASELINES,
    UNCORRECTED,
    Choices,
    Frequencies,
    NetworkSource,
    Plan,
    TaughtHead,
    chosen_baselines,
)
from kerr_readout.tasks.results import Results, weights_from_means
from kerr_readout.tasks.sources import Source, Splits, splits_of
from kerr_readout.tasks.task import Task

if TYPE_CHECKING:
    from lightning.pytorch.loggers import TensorBoardLogger


@dataclass(frozen=True)
class RunFolder:
    """Where a run is written, with what a command adds to it.

    Attributes:
        key: What the user calls the folder, for a refusal.
        settings: What was asked for, as the report shows it.
        config_files: Hydra's record of that, which belongs to the run's files.
        inputs: Files besides the shots that the run has read, and must leave alone.
    """

    path: Path
    key: str = "out"
    settings: dict[str, Any] = field(default_factory=dict)
    invocation: Invocation = field(default_factory=Invocation)
    config_files: Files = field(default_factory=dict)
    inputs: Sequence[Path] = ()

    @contextmanager
    def writing(self, plan: Plan, splits: Splits) -> Iterator[tuple[Output, "TensorBoardLogger"]]:
        from kerr_readout.report.tensorboard import open_logger  # loads Lightning

        names = [*run_folder.file_names(plan.baseline_files, splits), *self.config_files]
        inputs = [*splits.inputs, *self.inputs]
        with run_folder.run_output(self.path, names, inputs, self.key) as output, open_logger(output) as logger:
            yield output, logger
            output.add(self.config_files)

    def write(
        self,
        output: Output,
        logger: "TensorBoardLogger",
        comparison: Comparison,
        splits: Splits,
        of_task: list[Section],
    ) -> None:
        from kerr_readout.report.tensorboard import log_run

        unsaved = run_folder.store_models(output, comparison, splits)
        report = means_sections if splits.are_means else classification_sections
        sections = [*report(comparison, NextSteps(self.path, self.invocation, splits.spec, unsaved)), *of_task]
        log_run(logger, self.settings, run_folder.write_report(output.scratch, sections, self.settings), sections)
        comparison.summary = terminal_text(sections)


def compare(
    train: Source,
    test: Shots | Mapping[str, Records] | None = None,
    reservoir: KerrReservoir | Callable[..., KerrReservoir] | Model | DesignSettings | str | None = None,
    *,
    baselines: Choices = BASELINES,
    head: HeadSettings | str | None = None,
    calibrate: bool | None = None,
    intermediate_frequency: float | str | None = None,
    solver: str | Solver | None = None,
    out: str | Path | RunFolder | None = None,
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
    """Fit a reservoir's head and the baselines on the same shots, and score them on others. `train.py` calls this.

    Examples:
        >>> result = kr.compare(kr.Simulator(kr.System()), reservoir=kr.KerrReservoir.random(5), baselines=["iq"])
        >>> round(result.scores["reservoir"].fidelity, 2), round(result.scores["iq"].fidelity, 2)
        (0.93, 0.95)

    Args:
        train: Labelled shots: `Records`, a dictionary of them by qubit, or `FeedlineRecords`. Or where they come from:
            a file, which may hold a chip, a sweep or repeated measurements, or a `Simulator`, which allows the
            baselines that need the system.
        test: Held-out shots. None splits `train`, or cross-validates it if it is in memory and no count is given.
        reservoir: A `KerrReservoir`, a fitted model to refit, "designed" for the shipped one, "tailored", or the
            `DesignSettings` to tailor one with. Or a function that draws a network with so many `inputs`, such as
            `functools.partial(KerrReservoir.random, nodes=2)`. None draws the paper's five nodes.
        baselines: Their names, as for the `baselines` key, or unfitted methods: see `Method`. A dictionary names them.
        head: Its loss and penalty; or "taught", to make the network whose head the twin taught the `main` method.
        calibrate: Whether to derive the front end from the shots. None does so unless they are simulated.
        intermediate_frequency: Demodulate at this frequency, such as "50MHz". None looks for a tone.
        solver: "torchdiffeq", "fused" or a `Solver`. None fits through torchdiffeq, and predicts in the fused loop.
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
        each qubit in `failed`, the run's warnings as `remarks`, and the results of a `task`. With `out`, its
        `summary` is the text that `train.py` prints. Mean traces give a method and no scores.
    """
    simulator = train if isinstance(train, Simulator) else None
    task = task or Task()
    with in_group("task"):
        task.require(simulator)
    network, remarks = _network(reservoir, simulator, trainer)
    if isinstance(head, str):
        require_choice("head", head, ("taught",))
        head = TaughtHead()
    plan = Plan(
        running_with(network, solver, device) if isinstance(network, Qubits) else network,
        chosen_baselines(baselines, needs_twin=isinstance(head, TaughtHead)),
        head or HeadSettings(),
        solver,
        device=device,
        cache_dir=cache_dir,
        calibrate=calibrate,
        intermediate_frequency=intermediate_frequency,
        uncorrected=uncorrected,
        seed=seed,
        simulator=simulator,
        relabel=task.relabel,
        qubit_frequency=qubit_frequency,
        played=played,
    )
    plan.check()
    splits = splits_of(train, (train_shots, test_shots), "data/simulated", seed, plan.stored, options, test)

    # Lightning loads last, so that bad input is refused at once.
    from kerr_readout.reservoir.trainer import leads

    if not leads(trainer or {}):
        out, progress = None, False
    folder = out if out is None or isinstance(out, RunFolder) else RunFolder(user_path(out))
    with folder.writing(plan, splits) if folder else nullcontext((None, None)) as (output, logger):
        driver = {"logger": logger or False, "bar": "Fitting the head" if progress else None} | (trainer or {})
        plan = replace(plan, driver=driver, progress=progress)
        if splits.are_means:
            comparison = weights_from_means(splits, plan)
        else:
            results = Results(splits)
            for name, setting, make_split in splits.each(progress):
                with results.attempt(name, setting):
                    split = make_split()
                    own = plan.for_split(name, split)
                    fits = fit_methods(own.labelled(split.train), own)
                    results.add(name, setting, split, evaluate(fits, split))
            comparison = results.joined()
        comparison.remarks[:0] = [*remarks, *plan.unused_frequencies(list(comparison.qubits))]
        sections = task_sections(task.run(comparison, splits, plan))
        comparison.task = {key: value for section in sections for key, value in section.metrics.items()}
        if folder and output and logger:
            folder.write(output, logger, comparison, splits, sections)
    return comparison


def _network(
    reservoir: object, simulator: Simulator | None, trainer: dict[str, Any] | None
) -> tuple[NetworkSource, list[str]]:
    """From `compare`'s argument, with any warnings on it."""
    network: Any = KerrReservoir.random if reservoir is None else reservoir
    remarks: list[str] = []
    if isinstance(network, str):
        require_choice("reservoir", network, ("tailored", "designed"))
        system = simulator.system if simulator else None
        network, remarks = nearest_design(system) if network == "designed" else (TAILORED, [])
    if isinstance(network, Method | Model) or not (callable(network) or isinstance(network, DesignSettings)):
        network = Qubits.of(network)
    elif not isinstance(network, KerrReservoir | DesignSettings):
        with in_group("reservoir"):
            network(inputs=1)  # a bad argument is refused before any shot is made
    if trainer and isinstance(network, DesignSettings):
        raise SettingError("trainer", "does not reach a tailored network, which the design's own Trainer tunes.")
    if trainer and isinstance(network, Qubits) and not networks_of(network):
        raise SettingError("trainer", "is for the fit of a head, and this model has none.")
    return network, remarks
