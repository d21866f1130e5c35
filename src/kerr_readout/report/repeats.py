"""Qubits that were measured more than once, as sections of the report: sweeps, repeated measurements and heralds."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from kerr_readout.data.labels import physical_order
from kerr_readout.data.spec import Setting, Swept, listed, shown_setting
from kerr_readout.report.page import Picture, Section, Shown, Table
from kerr_readout.report.style import error_axis, error_span, fixed, render, state_colour
from kerr_readout.tasks.comparison import Comparison, QubitResult, SweepPoint
from kerr_readout.tasks.repeats import Rounds

_MOST_LINES_NAMED = 8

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


def sweep_figure(qubit: QubitResult, swept: str) -> Figure:
    """The error above, and below it the leakage if that is known. A line runs along the first thing that is swept."""
    lines: dict[Setting, list[SweepPoint]] = {}
    is_named = isinstance(qubit.setting[0], str)
    for point in qubit.sweep if is_named else sorted(qubit.sweep, key=lambda point: point.setting[0]):
        lines.setdefault(point.setting[1:], []).append(point)
    has_leakage = any(point.leakage is not None for point in qubit.sweep)
    ratios = [2, 1] if has_leakage else [1]
    figure, panels = fixed(
        4.6, 4.4, (0.17, 0.11, 0.97, 0.84), len(ratios), sharex=True, squeeze=False, height_ratios=ratios
    )
    top, bottom = panels[0, 0], panels[-1, 0]
    for index, (rest, points) in enumerate(lines.items()):
        colour = state_colour(3) if len(lines) == 1 else state_colour(index)
        values = np.array([point.setting[0] for point in points])
        errors = 100 * (1 - np.array([point.fidelity for point in points], float))
        label = shown_setting(rest) if 1 < len(lines) <= _MOST_LINES_NAMED else None
        top.plot(values, errors, ".-", color=colour, linewidth=1, label=label)
        top.vlines(values, *(100 * _error_intervals(points)), colour, linewidth=0.8)
        for marked, marker, size, name in (
            (qubit.level_points, "o", 8, "level with it"),
            ([qubit.chosen_point], "*", 14, "recommended"),
        ):
            is_marked = np.array([point in marked for point in points])
            style = {"markersize": size, "markerfacecolor": "none", "color": "k", "label": None if index else name}
            top.plot(values[is_marked], errors[is_marked], marker, **style)
        if has_leakage:
            leakages = np.array([point.leakage for point in points], float)
            bottom.plot(values, 100 * leakages, ".-", color=colour, linewidth=1)
    error_axis(top, *error_span(*_error_intervals(qubit.sweep)))
    top.set_title(qubit.name, y=1)
    if has_leakage:
        bottom.set(ylabel="Leakage (%)", ylim=(0, max(1, bottom.get_ylim()[1])))
    bottom.set_xlabel(swept)
    figure.legend(loc="upper center", ncols=5, columnspacing=1, handletextpad=0.3)
    return figure


def _error_intervals(points: list[SweepPoint]) -> np.ndarray:
    """The lows and the highs. What is missing is NaN."""
    return 1 - np.array([point.interval or (None, None) for point in points], float).T[::-1]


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
            render(sweep_figure(qubit, str(swept[0]))),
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


def _table(qubit: QubitResult, swept: tuple[Swept, ...]) -> Table:
    rows = []
    for point in qubit.sweep:
        row = {", ".join(map(str, swept)): shown_setting(point.setting)}
        if point.fidelity is not None and point.interval:
            row |= Shown(point.fidelity, point.interval).cells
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
            *(str(Shown.of(s)) for s in (qubit.score, own.without)),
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
