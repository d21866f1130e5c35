"""On a synthetic feedline of five qubits: every method from few shots and from many."""

from functools import partial

from benchmarks.devices import QUICK_DESIGN, LabLine
from kerr_readout.design.network.settings import TAILORED
from kerr_readout.methods.crosstalk import mean_crosstalk
from kerr_readout.methods.fidelity import JointScore
from kerr_readout.report.metrics import cross_fidelity_of
from kerr_readout.report.page import Shown, Table, with_margin
from kerr_readout.tasks.comparison import Comparison
from kerr_readout.tasks.plan import NETWORK, TWIN
from kerr_readout.workflows.compare import compare
from kerr_readout.workflows.paper.experiment import Experiment, Findings

_SHOTS = (320, 3200)
_TEST_SHOTS = 20_000
_BASELINES = ("matched", "per_state", "lda", "ngrc", TWIN)


def _error(score: JointScore) -> str:
    return with_margin(1 - score.fidelity, Shown.of(score).margin)


def _row(name: str, runs: dict[int, Comparison]) -> dict[str, str]:
    cells = {}
    for shots, run in runs.items():
        if isinstance(score := run.scores.get(name), JointScore):
            cells["Method"] = "Tailored networks" if name == NETWORK else run.titles[name]
            cells[f"Error from {shots:,} shots"] = _error(score)
    last = runs[max(runs)]
    if isinstance(score := last.scores.get(name), JointScore):
        cells["Crosstalk"] = f"{100 * (mean_crosstalk(cross_fidelity_of(score)) or 0):.2f} %"
        cells["Multiplications a shot"] = f"{last.models[name].multiplications:,}"
    return cells


def feedline(experiment: Experiment) -> Findings:
    line = LabLine(experiment.size(5, 2))
    test = line.records(experiment.size(_TEST_SHOTS, 200), 1000 + experiment.seed)
    run = partial(compare, baselines=experiment.size(_BASELINES, _BASELINES[:2]), cache_dir=experiment.base.cache_dir)
    settings = experiment.size(TAILORED, QUICK_DESIGN)
    runs = {
        shots: run(line.records(shots, experiment.seed), test, settings)
        for shots in experiment.size(_SHOTS, _SHOTS[:1])
    }
    names = dict.fromkeys(name for each in runs.values() for name in each.scores)
    tones = ", ".join(f"{tone:g}" for tone in line.tones)
    caption = f"Tones at {tones} MHz. Errors are 1 − the geometric mean of the fidelities, with 95 % margins."
    fidelities = {str(shots): {name: s.fidelity for name, s in each.scores.items()} for shots, each in runs.items()}
    return Findings(tables=[Table.of_rows([_row(name, runs) for name in names], caption)], data=fidelities)
