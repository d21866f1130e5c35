"""A whole run: the comparison, the task, and the folder that holds the results. `train.py` and `compare` share it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from kerr_readout.outputs import Files
from kerr_readout.report.page import Section
from kerr_readout.tasks import run_folder
from kerr_readout.tasks.classify.comparison import Comparison
from kerr_readout.tasks.classify.means import means_sections, weights_from_means
from kerr_readout.tasks.classify.next_step import NextSteps
from kerr_readout.tasks.classify.plan import Plan
from kerr_readout.tasks.classify.sections import classification_sections
from kerr_readout.tasks.classify.whole_chip import compare_all
from kerr_readout.tasks.invocation import Invocation
from kerr_readout.tasks.sources import Splits
from kerr_readout.tasks.task import Task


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
    from kerr_readout.readout.trainer import leads
    from kerr_readout.report import tensorboard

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
    from kerr_readout.readout.driver import LightningDriver  # slow to import

    driver = LightningDriver({"logger": False} | trainer, plan.options.progress)
    plan = replace(plan, options=replace(plan.options, driver=driver), simulator=splits.simulator, relabel=task.relabel)
    comparison = weights_from_means(splits, plan) if splits.are_means else compare_all(splits, plan)
    comparison.remarks[:0] = [*remarks, *plan.unused_frequencies(list(comparison.qubits))]
    sections = task.sections(comparison, splits, plan.seed)
    for section in sections:
        comparison.task |= section.metrics
    return Run(comparison, sections)
