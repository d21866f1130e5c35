"""Repeated measurements and heralding, as sections of the report."""

import itertools

from kerr_readout.records.labels import physical_order
from kerr_readout.report.numbers import Shown
from kerr_readout.report.page import Section
from kerr_readout.report.table import Table
from kerr_readout.tasks.classify.comparison import Comparison, QubitResult
from kerr_readout.tasks.classify.rounds import Rounds

_NOTE = (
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
    return [Section("Repeated measurements", in_terminal, findings, page_tables=on_page, notes=[_NOTE])]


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
