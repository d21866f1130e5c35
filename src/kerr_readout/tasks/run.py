"""A whole run: the comparison, the task, and the folder that holds the results. `train.py` and `compare` share it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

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
class Output:
    """
    Attributes:
        key: What the user calls the folder, for a refusal.
        settings: What was asked for, as the report shows it.
    """

    folder: Path
    key: str
    settings: dict[str, Any] = field(default_factory=dict)
    invocation: Invocation = field(default_factory=Invocation)


class Run(NamedTuple):
    comparison: Comparison
    sections: list[Section]


def run_task(
    task: Task, splits: Splits, plan: Plan, trainer: dict[str, Any], output: Output | None, remarks: Sequence[str] = ()
) -> Run:
    """`trainer` has the arguments of the Trainer that fits a head, and `remarks` the warnings so far."""
    plan.require_known_uncorrected()
    if output:
        run_folder.require_free(output.folder, plan.baseline_files, splits.inputs, output.key)
    # Lightning loads last, so that bad input is refused at once.
    from kerr_readout.readout.driver import LightningDriver
    from kerr_readout.readout.trainer import leads
    from kerr_readout.report import tensorboard

    if not leads(trainer):
        output = None
        plan = replace(plan, options=replace(plan.options, progress=False))
    logger = tensorboard.open_logger(output.folder) if output else None
    driver = LightningDriver({"logger": logger or False} | trainer, plan.options.progress)
    plan = replace(plan, options=replace(plan.options, driver=driver), simulator=splits.simulator, relabel=task.relabel)
    comparison = weights_from_means(splits, plan) if splits.are_means else compare_all(splits, plan)
    comparison.remarks[:0] = [*remarks, *plan.unused_frequencies(list(comparison.qubits))]
    sections = task.sections(comparison, splits, plan.seed)
    for section in sections:
        comparison.task |= section.metrics
    if output and logger:
        files = run_folder.Files.of(output.folder, comparison, splits)
        comparison.remarks += files.remarks
        next_steps = NextSteps(output.folder, output.invocation, splits.spec, files.unsaved)
        report = means_sections if splits.are_means else classification_sections
        sections = [*report(comparison, next_steps), *sections]
        files.write()
        metrics = run_folder.write_report(output.folder, sections, output.settings)
        tensorboard.log_run(logger, output.settings, metrics, sections)
    return Run(comparison, sections)
