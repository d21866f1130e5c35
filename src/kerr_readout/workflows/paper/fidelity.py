"""Figures 3 and 4: fidelity against readout time and against training shots."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kerr_readout.methods.baselines.filters import AnalyticFilter, Boxcar, Filter, MatchedFilter, PerStateFilter
from kerr_readout.report.page import Table
from kerr_readout.report.style import grid, log_scale, method_line
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.workflows.paper.experiment import (
    ABOVE_ZERO,
    MODELS,
    Claim,
    Crossed,
    Experiment,
    Findings,
    Mean,
    estimate,
    interval,
    judge,
    number,
)

# The ten-network mean, the network shown, and its best time.
_PAPER = {"dispersive": (0.951, 0.96, 6.7), "jc": (0.905, 0.92, 7.0)}


def against_time(experiment: Experiment) -> Findings:
    figure, panels = grid(1, 2, 8.4, 4.0, sharey=True)
    findings, many, rows = Findings(), experiment.size(1200, 120), []
    for axes, letter, (model, (mean, best, time)) in zip(panels, "ab", _PAPER.items(), strict=True):
        simulator = experiment.simulator(model)
        crossed = experiment.networks(simulator)
        kinds: dict[str, Callable[[], Filter]] = {
            "boxcar": Boxcar,
            "matched": MatchedFilter,
            "analytic": partial(AnalyticFilter, simulator.qubit_system),
            "per_state": PerStateFilter,
        }
        filters = {name: experiment.filtered(simulator, kind, many) for name, kind in kinds.items()}
        shown = crossed.fits[0][0][1]
        axes.plot(
            shown.times,
            crossed.each(lambda _, result: result.curve).mean(axis=(0, 1)),
            **method_line("reservoir", linewidth=2, label="Mean of all networks, Q = 40"),
        )
        axes.plot(shown.times, shown.curve, **method_line("reservoir", linewidth=0.7, label="First network, Q = 40"))
        for name, results in filters.items():
            axes.plot(results[0].times, results[0].curve, **method_line(name, linewidth=1.2))
        axes.set(
            title=f"({letter}) {MODELS[model]}",
            xlabel="Readout time (1/κ)",
            xlim=(0, simulator.duration),
            ylim=(0.4, 1),
        )

        peaks = {
            name: estimate([result.peak_fidelity for result in results], crossed.shots)
            for name, results in filters.items()
        }
        top, rival = estimate(crossed.peaks.max(axis=0), crossed.shots), max(peaks, key=lambda name: peaks[name].value)
        times = estimate(crossed.each(lambda _, result: result.summary()["peak_time"]), paper_networks=1)
        findings.claims += [
            number(f"Mean peak fidelity, Q = 40, {model}", mean, crossed.peak),
            number(f"Best network of ten, {model}", best, top),
            number(f"Best readout time in 1/κ, {model}", time, times, 1),
        ]
        if model == "dispersive":
            findings.claims.append(number("Matched filter, Q = 1200, dispersive", 0.96, peaks["matched"]))
        else:
            ours = f"{top} against {peaks[rival]} ({rival})"
            findings.claims.append(
                Claim(
                    "The best network beats every linear filter, jc",
                    "yes",
                    ours,
                    judge((interval(top, peaks[rival]), ABOVE_ZERO)),
                    "higher peak",
                )
            )
        rows.append(_sensitivity(experiment, model, crossed))
        findings.data[model] = {
            "peaks": crossed.peaks,
            "fidelity": crossed.fidelity._asdict(),
            "filters": {n: p._asdict() for n, p in peaks.items()},
        }
    panels[0].set(ylabel="Accuracy on test shots")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, handlelength=3)
    findings.figures["3-accuracy-against-time"] = figure, f"Reservoirs have 40 training shots and filters {many:,}."
    findings.tables.append(
        Table(
            ["Ten-network mean, Q = 40", *MODELS.values()],
            [[key, *(row[key] for row in rows)] for key in rows[0]],
            "What moves the paper's headline number",
        )
    )
    return findings


def _sensitivity(experiment: Experiment, model: str, crossed: Crossed) -> dict[str, str]:
    by_set, simulator = crossed.peaks.mean(axis=0), experiment.simulator(model)
    rows = {
        "Peak fidelity, each network on its own training set": str(estimate(np.diag(crossed.peaks), crossed.shots)),
        "Peak fidelity, every network on every set": str(crossed.peak),
        "Range over shared training sets": f"{by_set.min():.3f} to {by_set.max():.3f}",
        "Scatter of one run of the paper's size": f"± {crossed.peak.one_run:.3f}",
        "Fidelity, at a time chosen without test shots": str(crossed.fidelity),
    }
    for l2 in experiment.size((1e-5, 1e-3, 0.1), (0.1,)):
        rows[f"Peak fidelity with head.l2 = {l2:g}"] = str(
            experiment.networks(simulator, head=HeadSettings(l2=l2)).peak
        )
    purcell = experiment.networks(experiment.simulator(purcell=True)).peak if model == "dispersive" else "(built in)"
    return rows | {"Peak fidelity with Purcell decay": str(purcell)}


def against_shots(experiment: Experiment) -> Findings:
    figure, panels = grid(1, 2, 8.4, 4.0)
    findings, sizes = Findings(), experiment.size((4, 8, 20, 40, 100, 200, 400, 1200), (4, 40, 100))
    for axes, letter, model in zip(panels, "ab", MODELS, strict=True):
        simulator, sets = experiment.simulator(model), {size: 10 if size <= 100 else 3 for size in sizes}
        crossed = {size: experiment.networks(simulator, size, sets[size]) for size in sizes}
        curves: dict[str, dict[int, Mean]] = {"reservoir": {size: crossed[size].peak for size in sizes}}
        for name, kind in (("matched", MatchedFilter), ("per_state", PerStateFilter), ("boxcar", Boxcar)):
            curves[name] = {size: experiment.filter_peak(simulator, kind, size, sets[size]) for size in sizes}
        axes.plot(sizes, [crossed[size].peaks.mean(axis=1) for size in sizes], ".", color="#BBBBBB", markersize=3)
        for name, curve in curves.items():
            values, errors, _ = zip(*curve.values(), strict=True)
            axes.errorbar(sizes, values, errors, elinewidth=0.6, **method_line(name))
        axes.axhline(
            experiment.filter_peak(simulator, partial(AnalyticFilter, simulator.qubit_system), 8).value,
            **method_line("analytic"),
        )
        axes.set(title=f"({letter}) {MODELS[model]}", xlabel="Training shots Q", ylabel="Peak fidelity")
        log_scale(axes, "x", (4, 10, 40, 100, 400, 1200))
        findings.claims += _claims_on_shots(model, curves)
        findings.data[model] = {
            name: {size: point._asdict() for size, point in curve.items()} for name, curve in curves.items()
        }
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, handlelength=3)
    findings.figures["4-fidelity-against-shots"] = (
        figure,
        "Means over training sets, with standard errors. Grey dots are single networks.",
    )
    return findings


def _claims_on_shots(model: str, curves: dict[str, dict[int, Mean]]) -> list[Claim]:
    reservoir, matched, per_state = curves["reservoir"], curves["matched"], curves["per_state"]

    def first_within(side: int) -> float:
        """The fewest shots at which the filter may have caught up (1), or surely has (−1)."""
        return next(
            (size for size, point in matched.items() if interval(point, reservoir[40])[side > 0] >= 0), math.inf
        )

    enough = next((size for size, point in matched.items() if point.value >= reservoir[40].value), None)
    ours = f"Q = {enough}" if enough else f"more than {max(matched)}"
    needs = Claim(
        f"Shots the paper's filter needs to match the reservoir at Q = 40, {model}",
        "about 1000",
        ours,
        judge(((first_within(1), first_within(-1)), (400, math.inf))),
        "400 or more",
    )
    ours = f"{reservoir[40]} against {per_state[40]}"
    beats = Claim(
        f"At Q = 40 the reservoir beats the best filter (per-state), {model}",
        "yes",
        ours,
        judge((interval(reservoir[40], per_state[40]), ABOVE_ZERO)),
        "higher peak",
    )
    if model == "jc":
        return [number("Mean peak fidelity, Q = 100, jc", 0.915, reservoir[100]), needs, beats]
    ours = f"{matched[4]} against {reservoir[4]}"
    poor = Claim(
        "At Q = 4 the paper's filter is far below the reservoir",
        '"very poorly"',
        ours,
        judge((interval(reservoir[4], matched[4]), (0.1, 1))),
        "0.1 or more below",
    )
    return [number("Mean peak fidelity, Q = 4, dispersive", 0.9, reservoir[4]), poor, needs, beats]
