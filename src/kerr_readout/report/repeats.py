"""Qubits that were measured more than once, as sections of the report: sweeps, repeated measurements and heralds."""

import itertools

import numpy as np

from kerr_readout.data.labels import physical_order
from kerr_readout.data.spec import Setting, Swept, listed, shown_setting
from kerr_readout.report.page import Picture, Section, Shown, Table
from kerr_readout.report.qubit_figures import SweepLine, sweep_figure
from kerr_readout.report.style import render
from kerr_readout.tasks.comparison import Comparison, QubitResult, SweepPoint
from kerr_readout.tasks.rounds import Rounds

_SWEEP_NOTE = (
    "Each setting has a fit of its own. The training shots choose the one with the fewest errors, and say which others "
    "cannot be told from it at 95 %. The errors that are shown are those of the test shots, so their lowest may lie "
    "elsewhere. Leakage is the share of the training shots in no state's blob; it shows only where the blobs stand "
    "apart."
)
# A setting that reads as well is worth naming if it leaks less by this share of the shots.
_LESS_LEAKAGE = 0.01
# The terminal has the recommendations of so many qubits in full. Each qubit's line has its setting anyway.
_MOST_IN_TERMINAL = 6

_QND_NOTE = (
    "The QND fidelity is tr(M₁⁻¹ M₂) over the number of states, where M₁ and M₂ are the assignment matrices of the "
    "first two measurements. It is the chance that a measurement leaves the state as it was, and can exceed 1 by "
    "noise. Every round is read with the first round's method, on its held-out shots. A transition is the share of "
    "shots read as one state that the next round reads as another, so it holds misreadings too."
)
_HERALD_NOTE = (
    "A linear discriminant of the training shots reads the measurement before each shot, and those that it finds in "
    "the ground state are kept. Every other figure in this report is of the kept shots. The fidelity without the "
    "herald is the same method's, on all the held-out shots."
)
# The page shows the transitions of so many rounds and states, and metrics.json has them all.
_MOST_STEPS = 4
_MOST_STATES = 4


def sweep_section(comparison: Comparison) -> list[Section]:
    """Empty if nothing was swept."""
    qubits = [qubit for qubit in comparison.qubits.values() if qubit.sweep]
    if not qubits:
        return []
    swept = comparison.swept
    pictures = [
        Picture(
            f"{qubit.name}/sweep",
            f"{qubit.name}: the error on held-out shots, with 95 % intervals.",
            render(sweep_figure(qubit.name, str(swept[0]), _lines(qubit))),
        )
        for qubit in qubits
    ]
    section = Section(
        "The sweep",
        findings=[_recommendation(comparison, qubit) for qubit in qubits],
        page_tables=[] if comparison.is_chip else [_table(qubits[0], swept)],
        pictures=pictures,
        notes=[_SWEEP_NOTE],
        in_terminal=len(qubits) <= _MOST_IN_TERMINAL,
    )
    return [section]


def _shown(setting: Setting) -> str:
    return shown_setting(setting) if len(setting) == 1 else f"({shown_setting(setting)})"


def _recommendation(comparison: Comparison, qubit: QubitResult) -> str:
    if qubit.is_at_chance(comparison.entries):
        return f"{qubit.name}: no setting reads clearly better than chance."
    chosen = qubit.chosen_point
    level = qubit.level_points
    names = ", ".join(each.name for each in comparison.swept)
    sentences = [f"{qubit.name}: use {names} = {_shown(qubit.setting)}."]
    if level:
        sentences.append(
            f"The training shots cannot tell it from {listed([_shown(point.setting) for point in level])}."
        )
    else:
        sentences.append("Every other setting is clearly worse.")
    gentlest = min(level, key=lambda point: point.leakage or 0, default=chosen)
    if (chosen.leakage or 0) - (gentlest.leakage or 0) > _LESS_LEAKAGE:
        sentences.append(
            f"There {100 * (chosen.leakage or 0):.1f} % of the shots leak, and at {_shown(gentlest.setting)} only "
            f"{100 * (gentlest.leakage or 0):.1f} %, so prefer that if the qubit is used afterwards."
        )
    elif (chosen.leakage or 0) > _LESS_LEAKAGE:
        sentences.append(f"There {100 * (chosen.leakage or 0):.1f} % of the shots leak.")
    elif _is_at_an_end(qubit):
        sentences.append("That is an end of the sweep, so a better one may lie beyond.")
    return " ".join(sentences)


def _is_at_an_end(qubit: QubitResult) -> bool:
    columns = zip(*(point.setting for point in qubit.sweep), strict=True)
    pairs = zip(qubit.setting, columns, strict=True)
    return any(
        not isinstance(own, str) and min(values) < max(values) and own in (min(values), max(values))
        for own, values in pairs
    )


def _lines(qubit: QubitResult) -> list[SweepLine]:
    level = {point.setting for point in qubit.level_points}
    by_rest: dict[Setting, list[SweepPoint]] = {}
    for point in qubit.sweep:
        by_rest.setdefault(point.setting[1:], []).append(point)
    lines = []
    for rest, own in by_rest.items():
        points = own if isinstance(own[0].setting[0], str) else sorted(own, key=lambda point: point.setting[0])
        lines.append(
            SweepLine(
                label=shown_setting(rest),
                values=[point.setting[0] for point in points],
                errors=1 - np.array([point.fidelity for point in points], float),
                intervals=1 - np.array([point.interval or (None, None) for point in points], float)[:, ::-1],
                leakages=np.array([point.leakage for point in points], float),
                is_level=np.array([point.setting in level for point in points]),
                is_chosen=np.array([point.setting == qubit.setting for point in points]),
            )
        )
    return lines


def _table(qubit: QubitResult, swept: tuple[Swept, ...]) -> Table:
    rows = []
    for point in qubit.sweep:
        row = {", ".join(map(str, swept)): shown_setting(point.setting)}
        if point.fidelity is not None and point.interval:
            shown = Shown(point.fidelity, point.interval)
            row |= {"Fidelity": shown.fidelity, "Error (%)": shown.error, "95 % interval": shown.error_interval}
        rows.append(row | {"Leakage (%)": "" if point.leakage is None else f"{100 * point.leakage:.1f}"})
    return Table.of_rows(rows)


def shown_qnd(rounds: Rounds) -> str:
    value, low, high = rounds.qnd
    if value is None or low is None or high is None:
        return "none"
    shown = Shown(value, (low, high))
    return f"{shown.fidelity} ({shown.share(low)}–{shown.share(high)})"


def rounds_section(comparison: Comparison) -> list[Section]:
    """Empty if no shot was measured twice."""
    qubits = [(qubit, qubit.rounds) for qubit in comparison.qubits.values() if qubit.rounds]
    if not qubits:
        return []
    rows = [row for each in qubits for row in _rows(*each)]
    tables = [Table.of_rows(rows, "The QND fidelity with its 95 % interval, and the transitions in %")]
    findings = [f"{qubit.name}: a QND fidelity means nothing here. {own.reason}" for qubit, own in qubits if own.reason]
    if unpaired := [qubit.name for qubit, own in qubits if own.fidelities and not own.transitions]:
        findings.append(f"{', '.join(unpaired)}: the rounds do not hold the same shots, so there are no transitions.")
    # On a chip, the terminal has each QND fidelity in the qubit's own line.
    in_terminal, on_page = ([], tables) if comparison.is_chip else (tables, [])
    return [Section("Repeated measurements", in_terminal, findings, page_tables=on_page, notes=[_QND_NOTE])]


def herald_section(comparison: Comparison) -> list[Section]:
    """Empty if no herald was asked for."""
    rows = [
        [
            qubit.name,
            f"{100 * own.kept:.1f} %",
            *(str(Shown(s.fidelity, s.interval)) for s in (qubit.score, own.without)),
        ]
        for qubit in comparison.qubits.values()
        if (own := qubit.heralding)
    ]
    table = Table(
        ["Qubit", "Kept", "With the herald", "Without"], rows, "The shots that a herald kept, and the fidelity"
    )
    return [Section("Heralding", [table], notes=[_HERALD_NOTE])] if rows else []


def _rows(qubit: QubitResult, rounds: Rounds) -> list[dict[str, str]]:
    states = qubit.prepared.raw.states
    pairs = list(itertools.permutations(physical_order(states)[:_MOST_STATES], 2))
    rows = [
        {"Rounds": f"{number} → {number + 1}"}
        | {f"{states[now]} → {states[then]}": f"{100 * matrix[now, then]:.1f}" for now, then in pairs}
        for number, matrix in enumerate(rounds.transitions[:_MOST_STEPS])
    ]
    return [{"Qubit": qubit.name, "QND": shown_qnd(rounds)} | (rows[0] if rows else {}), *rows[1:]]
