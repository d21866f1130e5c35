"""Beyond the paper: the Bayes limit, the designed reservoirs, and error against calibration shots."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from kerr_readout.data.records import Records
from kerr_readout.design.network.settings import designed_readout
from kerr_readout.methods.baselines.bayes import ExactLikelihood, TemplateLikelihood
from kerr_readout.methods.baselines.filters import MatchedFilter, PerStateFilter
from kerr_readout.methods.baselines.rivals import RecurrentNetwork
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.score import score
from kerr_readout.report.page import Table
from kerr_readout.report.style import grid, log_scale, method_line, method_title
from kerr_readout.reservoir.fit import fit_readout, refit_readout
from kerr_readout.reservoir.readout import plain_loop
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.tasks.plan import NETWORK, TAUGHT, TAUGHT_FILTER, TWIN
from kerr_readout.workflows.compare import compare
from kerr_readout.workflows.paper.experiment import MODELS, Experiment, Findings, Mean, estimate

# The preset reservoir=few_shot.
FEW_SHOT: dict = {"gamma": 0.35, "nonlinearity": 0.07}
_FEW_SHOTS = 40
_FEW_SHOT_ROWS = {
    NETWORK: "Random network, k5",
    "few_shot": "Random network, few_shot",
    "per_state": "Per-state matched filter",
    TAUGHT_FILTER: "Filter, taught",
    TAUGHT: "Random network, k5, taught",
    "designed": "Shipped design, refitted",
    TWIN: "Twin",
}
Curves = dict[str, dict[int, Mean]]  # by method, then by calibration shots
Recipe = Callable[[Records], Classifier]


def _fresh(experiment: Experiment, simulator: Simulator) -> Records:
    return experiment.shots(simulator, experiment.size(10_000, 256), "test")


def _fidelity(experiment: Experiment, simulator: Simulator, recipe: Recipe, shots: int, sets: int = 10) -> Mean:
    test = _fresh(experiment, simulator)
    return estimate(
        [score(recipe(train), test).fidelity for train in experiment.training_sets(simulator, shots, sets)], len(test)
    )


def _as_it_is(experiment: Experiment, simulator: Simulator, method: Classifier) -> Mean:
    test = _fresh(experiment, simulator)
    return estimate([score(method, test).fidelity], len(test))


def _recalibrated(model: str) -> Recipe:
    return partial(refit_readout, designed_readout(model), solver="fused", driver=plain_loop)


def _table(corner: str, columns: dict[str, dict[str, object]], caption: str) -> Findings:
    keys = next(iter(columns.values()))
    rows = [
        [
            key,
            *(
                f"{v.value:.4f} ± {v.error:.4f}" if isinstance(v := column[key], Mean) else str(v)
                for column in columns.values()
            ),
        ]
        for key in keys
    ]
    return Findings(tables=[Table([corner, *MODELS.values()], rows, caption)], data=columns)


def bayes_limit(experiment: Experiment) -> Findings:
    columns: dict[str, dict[str, object]] = {}
    for model, subset in (("dispersive", experiment.size(2000, 4)), ("jc", experiment.size(400, 4))):
        simulator = experiment.simulator(model)
        fast, some = (
            TemplateLikelihood.of_simulator(simulator, templates=experiment.size(3072, 256)),
            _fresh(experiment, simulator)[:subset],
        )
        exact, approximate = score(ExactLikelihood.of_simulator(simulator), some), score(fast, some)
        alike = np.mean(np.concatenate(exact.answers) == np.concatenate(approximate.answers))
        network = RecurrentNetwork(steps=experiment.size(4000, 5)).fit(
            train := experiment.shots(simulator, experiment.size(20_000, 256), "train")
        )
        columns[model] = {
            "Bayes limit, approximate": _as_it_is(experiment, simulator, fast),
            "Exact less approximate (95 %)": "{:+.4f} ± {:.4f}".format(*exact.lead_over(approximate))
            + f" on {subset:,} shots",
            "The two give the same label": f"{alike:.4f}",
            f"GRU, {network.parameter_count:,} parameters, {len(train):,} shots": _as_it_is(
                experiment, simulator, network
            ),
        }
    return _table("Method", columns, "Fidelity ± standard error")


def designs(experiment: Experiment) -> Findings:
    columns: dict[str, dict[str, object]] = {}
    for model in MODELS:
        simulator, stored = experiment.simulator(model), designed_readout(model)
        column = columns[model] = {"As shipped": _as_it_is(experiment, simulator, stored)}
        for shots in (4, 40):
            column[f"Recalibrated on {shots} shots"] = _fidelity(experiment, simulator, _recalibrated(model), shots)
        for chi, drive in experiment.size(((1.1, 1.1), (1.1, 0.9), (0.9, 1.1), (0.9, 0.9)), ((0.9, 0.9),)):
            drifted = replace(simulator, system=simulator.qubit_system.drifted(chi, drive))
            refits = [
                _fidelity(experiment, drifted, _recalibrated(model), shots, 5)
                for shots in experiment.size((4, 40, 400), (4, 40))
            ]
            values = " / ".join(f"{point.value:.3f}" for point in (_as_it_is(experiment, drifted, stored), *refits))
            column[f"χ × {chi}, drive × {drive}: old head / 4 / 40 / 400 shots"] = values
    return _table("Designed, K = 5", columns, "Fidelity ± standard error, over training sets and test shots")


def _from_few_shots(experiment: Experiment, model: str) -> dict[str, object]:
    """Each training set has a random network of its own."""
    simulator = experiment.simulator(model)
    test = _fresh(experiment, simulator)
    runs = []
    trains = experiment.training_sets(simulator, _FEW_SHOTS, 10)
    for train, usual, few_shot in zip(trains, experiment.reservoirs(), experiment.reservoirs(**FEW_SHOT), strict=True):
        scores = compare(train, test, usual, baselines=("per_state", TWIN)).scores
        scores["few_shot"] = score(fit_readout(train, few_shot), test)
        scores["designed"] = score(_recalibrated(model)(train), test)
        runs.append(scores)
    column: dict[str, object] = {}
    for name, label in _FEW_SHOT_ROWS.items():
        fidelities = [scores[name].fidelity for scores in runs if name in scores]
        # A twin in doubt teaches nothing, and the other training sets would flatter its rows.
        is_whole = len(fidelities) == len(runs)
        column[label] = estimate(fidelities, len(test)) if is_whole else f"left out of {len(runs) - len(fidelities)}"
    limit = TemplateLikelihood.of_simulator(simulator, templates=experiment.size(3072, 256))
    return column | {"Bayes limit, approximate": _as_it_is(experiment, simulator, limit)}


def few_shots(experiment: Experiment) -> Findings:
    columns = {model: _from_few_shots(experiment, model) for model in MODELS}
    return _table(f"Fidelity from {_FEW_SHOTS} shots", columns, "± one standard error")


def _against_shots(experiment: Experiment, model: str) -> Curves:
    simulator, curves = experiment.simulator(model), dict[str, dict[int, Mean]]()
    test = _fresh(experiment, simulator)
    for size in experiment.size((4, 12, 40, 120, 400, 1200), (4, 40)):
        sets = 20 if size <= 40 else 3
        trains = experiment.training_sets(simulator, size, sets)
        points = {
            "matched": _fidelity(experiment, simulator, MatchedFilter().fit, size, sets),
            "per_state": _fidelity(experiment, simulator, PerStateFilter().fit, size, sets),
            "reservoir": experiment.cross(trains, test).fidelity,
            "few_shot": experiment.cross(trains, test, **FEW_SHOT).fidelity,
            "designed": _fidelity(experiment, simulator, _recalibrated(model), size, sets),
        }
        if size >= 40:
            points["gru"] = _fidelity(
                experiment, simulator, RecurrentNetwork(steps=experiment.size(1500, 5)).fit, size, 3
            )
        for name, point in points.items():
            curves.setdefault(name, {})[size] = point
    return curves


def _label(name: str, model: str) -> str:
    if name == "designed":
        return f"Designed reservoir ({designed_readout(model).calibration.provenance.design_shots:,} design shots)"
    return "Random reservoir, k5" if name == "reservoir" else method_title(name)


def headline_figure(results: dict[str, tuple[Curves, Mean]]) -> Figure:
    """For each model, its curves and its limit."""
    figure, panels = grid(1, 2, 8.4, 4.1)
    for axes, (model, (curves, limit)) in zip(panels, results.items(), strict=True):
        for name, curve in curves.items():
            values, errors, _ = np.transpose(list(curve.values()))
            axes.errorbar(
                list(curve),
                100 * (1 - values),
                100 * errors,
                elinewidth=0.6,
                **method_line(name, label=_label(name, model)),
            )
        axes.axhline(100 * (1 - limit.value), **method_line("limit", linewidth=2.5))
        axes.set(title=MODELS[model], xlabel="Calibration shots", ylabel="Readout error, 1 − fidelity (%)")
        log_scale(axes, "x", list(curves["reservoir"]))
        log_scale(axes, "y", (2, 3, 5, 7, 10, 15) if model == "dispersive" else (4, 5, 7, 10, 15, 20))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, handlelength=3)
    return figure


def headline(experiment: Experiment) -> Findings:
    findings, results = Findings(), {}
    for model in MODELS:
        simulator, curves = experiment.simulator(model), _against_shots(experiment, model)
        limit = _as_it_is(
            experiment, simulator, TemplateLikelihood.of_simulator(simulator, templates=experiment.size(3072, 256))
        )
        results[model], sizes = (curves, limit), list(curves["reservoir"])
        rows = [[_label(name, model), *(str(curve.get(size, "")) for size in sizes)] for name, curve in curves.items()]
        caption = f"{MODELS[model]}: fidelity ± standard error; the limit is {limit}"
        findings.tables.append(Table(["Calibration shots", *map(str, sizes)], rows, caption))
        points = {name: {size: point._asdict() for size, point in curve.items()} for name, curve in curves.items()}
        findings.data[model] = points | {"limit": limit._asdict()}
    caption = "Error at a readout time chosen without the test shots, with standard errors."
    findings.figures["error-against-shots"] = headline_figure(results), caption
    return findings
