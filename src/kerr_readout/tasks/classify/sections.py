"""A comparison as the sections of a report: the verdict, the chip or the feedline if there is one, and each qubit."""

from dataclasses import replace

from kerr_readout.classifier.screening import GLITCHES
from kerr_readout.records.shots import FeedlineRecords
from kerr_readout.report.page import Section
from kerr_readout.report.point_figures import Points
from kerr_readout.tasks.classify.blobs_section import blobs_section
from kerr_readout.tasks.classify.chip_section import chip_section, gallery_section, glance_picture
from kerr_readout.tasks.classify.comparison import Comparison, QubitResult
from kerr_readout.tasks.classify.device_section import device_section
from kerr_readout.tasks.classify.line_section import line_section
from kerr_readout.tasks.classify.metrics import classification_metrics
from kerr_readout.tasks.classify.next_step import NextSteps
from kerr_readout.tasks.classify.readout_section import readout_section, with_run_facts
from kerr_readout.tasks.classify.rounds_section import herald_section, rounds_section
from kerr_readout.tasks.classify.shots_section import integrated_points, shots_section
from kerr_readout.tasks.classify.sweep_section import sweep_section
from kerr_readout.tasks.classify.together import read_together
from kerr_readout.tasks.classify.verdict import verdict

# The terminal has one screen, which holds the diagnoses of so many qubits.
_MOST_IN_TERMINAL = 6


def classification_sections(comparison: Comparison, next_steps: NextSteps) -> list[Section]:
    points = {name: integrated_points(qubit) for name, qubit in comparison.qubits.items()}
    together = read_together(list(comparison.qubits.values())) if comparison.is_chip else None
    found = verdict(comparison)
    advice, command = next_steps.after(found, comparison)
    lesser = _lesser_remarks(comparison)
    opening = Section(
        "Verdict",
        findings=[*found.findings, *advice],
        warnings=[remark for remark in comparison.remarks if remark not in lesser],
        command=command,
        pictures=[glance_picture(comparison)] if comparison.is_chip else [],
        metrics=classification_metrics(comparison, points, together),
    )
    if comparison.is_chip:
        results = [chip_section(comparison, points, together), gallery_section(comparison, points)]
        results += [_twin_section(qubit) for qubit in comparison.qubits.values() if qubit.diagnosis]
    else:
        results = [line_section(comparison, comparison.train)] if isinstance(comparison.train, FeedlineRecords) else []
        for name, qubit in comparison.qubits.items():
            results += _qubit_sections(comparison, qubit, points[name])
    results += [*blobs_section(comparison), *sweep_section(comparison), *rounds_section(comparison)]
    results += herald_section(comparison)
    results += [Section("Bad shots", warnings=lesser, in_terminal=False)] if lesser else []
    return [opening, with_run_facts(results[0], comparison), *results[1:]]


def _lesser_remarks(comparison: Comparison) -> list[str]:
    """On a chip, lists of each qubit's stray shots would bury what matters."""
    return [remark for remark in comparison.remarks if comparison.is_chip and GLITCHES in remark]


def _twin_section(qubit: QubitResult) -> Section:
    section = device_section(qubit, with_pictures=False)
    return replace(section, title=f"{qubit.name}: {section.title.lower()}", in_terminal=False)


def _qubit_sections(comparison: Comparison, qubit: QubitResult, points: Points) -> list[Section]:
    # Drawing every picture for each qubit of a feedline would take as long as the fits.
    is_alone = not isinstance(comparison.train, FeedlineRecords)
    readout = readout_section(comparison, qubit, with_pictures=is_alone)
    device = [device_section(qubit, with_pictures=is_alone)] if qubit.diagnosis else []
    shots = shots_section(qubit, points, with_pictures=is_alone)
    if is_alone:
        return [readout, *device, shots]
    return [
        Section(
            qubit.name,
            findings=[f"{qubit.name}: {finding}" for section in device for finding in section.findings],
            page_tables=[*readout.tables, *(table for section in device for table in section.page_tables)],
            notes=[note for section in device for note in section.notes],
            pictures=[replace(picture, name=f"{qubit.name}/{picture.name}") for picture in shots.pictures],
            in_terminal=len(comparison.qubits) <= _MOST_IN_TERMINAL,
        )
    ]
