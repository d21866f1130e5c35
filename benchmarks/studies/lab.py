"""On synthetic lab devices: every method from a few hundred shots."""

from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.devices import DEVICES, QUICK_DESIGN
from kerr_readout.data.records import Records
from kerr_readout.design.network.settings import TAILORED
from kerr_readout.methods.contract import with_role
from kerr_readout.methods.fidelity import Outcome, outcome
from kerr_readout.methods.score import fidelity_on
from kerr_readout.report.page import Table
from kerr_readout.report.style import grid
from kerr_readout.reservoir.fit import fit_readout
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.tasks.plan import NETWORK, TAUGHT, TAUGHT_FILTER, TWIN
from kerr_readout.workflows.compare import compare
from kerr_readout.workflows.paper.experiment import Experiment, Findings, Mean, estimate

_SHOTS = 400
_PANELS_A_ROW = 4
_RANDOM = "Random network"
_BEST_FILTER = "Best of five filters"
_TAILORED = "Tailored network"
_ROWS = {TAUGHT: "Random network, taught", TAUGHT_FILTER: "Filter, taught", NETWORK: _TAILORED, TWIN: "Twin"}
_COLOURS = {
    _RANDOM: "#BBBBBB",
    _BEST_FILTER: "#88CCEE",
    _ROWS[TAUGHT]: "#888888",
    _ROWS[TAUGHT_FILTER]: "#DDCC77",
    _TAILORED: "#444444",
    _ROWS[TWIN]: "#117733",
}


class _Run(NamedTuple):
    """Each method's fidelity, and how the tailored network does against the best filter on the same shots."""

    fidelities: dict[str, float]
    outcome: Outcome


def _run(train: Records, test: Records, experiment: Experiment) -> _Run:
    filters = with_role("filter")
    settings = experiment.size(TAILORED, QUICK_DESIGN)
    scores = compare(train, test, settings, baselines=(*filters, TWIN), cache_dir=experiment.base.cache_dir).scores
    random = fit_readout(train, KerrReservoir.random(**experiment.network, inputs=1), solver="fused")
    # The test shots pick this filter, which can only flatter it.
    best_filter = max((scores[each] for each in filters), key=lambda score: score.fidelity)
    fidelities = {_RANDOM: fidelity_on(random, test), _BEST_FILTER: best_filter.fidelity}
    fidelities |= {title: scores[name].fidelity for name, title in _ROWS.items() if name in scores}
    return _Run(fidelities, outcome(scores[NETWORK], best_filter))


def _figure(results: dict[str, dict[str, Mean]]) -> Figure:
    columns = min(len(results), _PANELS_A_ROW)
    rows = -(-len(results) // columns)
    figure, panels = grid(rows, columns, 8.4, 2.0 * rows, sharey=True, squeeze=False)
    for axes, (name, own) in zip(panels.flat, results.items(), strict=False):
        for place, (method, colour) in enumerate(_COLOURS.items()):
            if method in own:
                axes.barh(place, 100 * (1 - own[method].value), xerr=100 * own[method].error, color=colour)
        axes.set(title=name, yticks=range(len(_COLOURS)), yticklabels=_COLOURS, ylim=(len(_COLOURS) - 0.4, -0.6))
    for axes in panels[-1]:
        axes.set_xlabel("Readout error (%)")
    return figure


def _row(name: str, own: dict[str, Mean], runs: list[_Run]) -> dict[str, str]:
    errors = {method: f"{100 * (1 - own[method].value):.2f}" if method in own else "" for method in _COLOURS}
    counts = [sum(run.outcome == each for run in runs) for each in (Outcome.BEATS, Outcome.LEVEL, Outcome.LOSES)]
    return {
        "Device": name,
        **errors,
        "Standard error": f"{100 * own[_BEST_FILTER].error:.2f}",
        "Wins, ties, losses": ", ".join(map(str, counts)),
    }


def devices(experiment: Experiment) -> Findings:
    results, rows = {}, []
    for name, device in list(DEVICES.items())[: experiment.size(len(DEVICES), 1)]:
        test = device.records(experiment.size(20_000, 200), 1000 + experiment.seed)
        trains = [device.records(_SHOTS, 10 * experiment.seed + index) for index in range(experiment.size(3, 1))]
        runs = [_run(train, test, experiment) for train in trains]
        shared = [method for method in _COLOURS if all(method in run.fidelities for run in runs)]
        results[name] = {method: estimate([run.fidelities[method] for run in runs], len(test)) for method in shared}
        rows.append(_row(name, results[name], runs))
    caption = (
        f"Errors in %, from {_SHOTS} calibration shots. The standard error is the best filter's. The last column "
        "counts the training sets by how the tailored network does against that filter, at 95 %."
    )
    return Findings(
        figures={"lab-devices": (_figure(results), f"Error from {_SHOTS} calibration shots, with standard errors.")},
        tables=[Table.of_rows(rows, caption)],
        data={name: {method: each._asdict() for method, each in own.items()} for name, own in results.items()},
    )
