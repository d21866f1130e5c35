"""Fidelity against readout time, training shots and hyperparameters: Figures 3, 4 and 6, and the claims of the text."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes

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
    Span,
    estimate,
    interval,
    judge,
    number,
)

# The ten-network mean, the network shown, and its best time.
_PAPER = {"dispersive": (0.951, 0.96, 6.7), "jc": (0.905, 0.92, 7.0)}

_SERIES = (("#332288", "o"), ("#44AA99", "s"), ("#AA4499", "^"))
Scan = Mapping[float, Crossed]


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


def _scan(experiment: Experiment, key: str, values: tuple[float, ...], **fixed: Any) -> Scan:
    return {value: experiment.networks(experiment.base, 80, 3, None, **{key: value} | fixed) for value in values}


def _draw(axes: Axes, scan: Scan, series: int = 0, label: str | None = None) -> dict[float, dict[str, float]]:
    colour, marker = _SERIES[series]
    values, errors, _ = zip(*(crossed.peak for crossed in scan.values()), strict=True)
    axes.plot(
        list(scan),
        [crossed.peaks.mean(axis=1) for crossed in scan.values()],
        ".",
        color=colour,
        alpha=0.3,
        markersize=3,
    )
    axes.errorbar(list(scan), values, errors, color=colour, marker=marker, markersize=4, elinewidth=0.6, label=label)
    axes.set(ylabel="Peak fidelity")
    return {value: crossed.peak._asdict() for value, crossed in scan.items()}


def _best(scan: Scan) -> float:
    return max(scan, key=lambda value: scan[value].peak.value)


def _near_best(scan: Scan, factor: float = 1.0) -> Span:
    """The span of the values that are within two standard errors of the best, network by network."""
    top = scan[_best(scan)].peaks
    level = [factor * value for value, crossed in scan.items() if interval(estimate(top - crossed.peaks))[0] <= 0]
    return min(level), max(level)


def rates_and_drive(experiment: Experiment) -> Findings:
    figure, (left, right) = grid(1, 2, 8.4, 3.8, sharey=True)
    rates, drives = (
        experiment.size((0.05, 0.1, 0.2, 0.4, 0.8, 1.5, 3.0), (0.2, 0.8)),
        experiment.size((0.5, 1.0, 2.0, 3.5, 5.0, 8.0, 14.0, 25.0), (2.0, 5.0)),
    )
    by_nodes = {nodes: _scan(experiment, "gamma", rates, nodes=nodes) for nodes in (2, 5, 10)}
    by_kerr = {
        kerr: _scan(experiment, "mu", drives, gamma=0.5, nonlinearity=kerr, nonlinearity_spread=0.0)
        for kerr in (0.005, 0.05, 0.5)
    }
    data = {
        "gamma": {
            nodes: _draw(left, scan, index, f"K = {nodes}") for index, (nodes, scan) in enumerate(by_nodes.items())
        },
        "mu": {kerr: _draw(right, scan, index, f"Λ = {kerr:g}") for index, (kerr, scan) in enumerate(by_kerr.items())},
    }
    for name, kind in (("boxcar", Boxcar), ("analytic", partial(AnalyticFilter, experiment.base.qubit_system))):
        level = experiment.filter_peak(experiment.base, kind, 80).value
        left.axhline(level, **method_line(name))
        right.axhline(level, **method_line(name, label=None))
    left.set(title="(a) Decay rate", xlabel="γ (κ)")
    right.set(title="(b) Input strength, K = 5, γ = 0.5 κ", xlabel="μ", ylabel="")
    for axes, ticks in ((left, rates), (right, drives)):
        log_scale(axes, "x", ticks)
        axes.legend(loc="lower center")

    def plateau(nodes: int) -> np.ndarray:
        return np.mean([crossed.peaks for rate, crossed in by_nodes[nodes].items() if 0.2 <= rate <= 0.8], axis=0)

    two, five, ten = (estimate(plateau(nodes), len(experiment.test(experiment.base))) for nodes in (2, 5, 10))
    products = [kerr**0.5 * _best(scan) for kerr, scan in by_kerr.items()]
    claims = [
        number("Fidelity for γ from 0.2 to 0.8, K = 5", 0.95, five),
        Claim(
            "Best γ, K = 5",
            "0.2 to 0.8",
            f"{_best(by_nodes[5]):g}",
            judge((_near_best(by_nodes[5]), (0.2, 0.8))),
            "in the range",
        ),
        Claim(
            "K = 5 and 10 are alike, and K = 2 is worse",
            "yes",
            f"{five}, {ten} and {two}",
            judge((interval(five, ten), (-0.02, 0.02)), (interval(five, two), ABOVE_ZERO)),
            "within 0.02, and lower",
        ),
        Claim(
            "Best √Λ μ, for each Λ",
            "0.5 to 1",
            ", ".join(f"{p:.2f}" for p in products),
            judge(*((_near_best(scan, kerr**0.5), (0.5, 1)) for kerr, scan in by_kerr.items())),
            "in the range",
        ),
    ]
    return Findings(
        claims, {"6-hyperparameters": (figure, "Q = 80, dispersive. Faint dots are single networks.")}, data=data
    )


def efficiency(experiment: Experiment) -> Findings:
    figure, panels = grid(1, 2, 7.6, 3.2, sharey=True)
    findings, shares, many = Findings(), experiment.size((0.2, 0.4, 0.7, 1.0), (0.4, 1.0)), experiment.size(1200, 120)
    for axes, model in zip(panels, MODELS, strict=True):
        simulators = {share: experiment.simulator(model, efficiency=share) for share in shares}
        scan = {share: experiment.networks(simulator, sets=5) for share, simulator in simulators.items()}
        matched = [
            experiment.filter_peak(simulator, MatchedFilter, many, sets=1).value for simulator in simulators.values()
        ]
        findings.data[model] = {"reservoir": _draw(axes, scan, label="Reservoirs, Q = 40"), "matched": matched}
        axes.plot(shares, matched, **method_line("matched", label=f"Matched filter, Q = {many}"))
        axes.set(title=MODELS[model], xlabel="Efficiency η")
        axes.label_outer()
        peaks = [crossed.peak.value for crossed in scan.values()]
        gap = max(theirs - ours for theirs, ours in zip(matched, peaks, strict=True))
        ours_text = f"{scan[shares[0]].peak} at η = {shares[0]}; at most {gap:.3f} below the filter"
        steps = [(interval(high.peak, low.peak), ABOVE_ZERO) for low, high in pairwise(scan.values())]
        gaps = [
            (interval(each.peak), (theirs - 0.02, 1.0)) for theirs, each in zip(matched, scan.values(), strict=True)
        ]
        findings.claims.append(
            Claim(
                f"Fidelity falls steadily with η and stays comparable to the filter's, {model}",
                "yes",
                ours_text,
                judge(*steps, *gaps),
                "monotonic, and within 0.02",
            )
        )
    panels[0].legend(loc="lower right")
    findings.figures["efficiency"] = figure, "Fidelity against detection efficiency."
    return findings


def disorder(experiment: Experiment) -> Findings:
    figure, axes = grid(1, 1, 4.2, 3.0)
    scan = _scan(experiment, "gamma_spread", experiment.size((0.0, 0.25, 0.5, 0.75), (0.0, 0.5)))
    data = _draw(axes, scan)
    axes.set(xlabel="Spread of the nodes' rates (share of γ)")
    change = estimate(scan[0.5].peaks - scan[0.0].peaks)
    claim = Claim(
        "Disorder in γ_k (± 50 %) leaves the fidelity unchanged",
        "yes",
        f"changes by {change}",
        judge((interval(change), (-0.02, 0.02))),
        "± 0.02",
    )
    return Findings(
        [claim],
        {"disorder": (figure, "Fidelity against disorder in γ_k. Q = 80, dispersive.")},
        data={"gamma_spread": data},
    )


def coupling_strength(experiment: Experiment) -> Findings:
    figure, axes = grid(1, 1, 4.2, 3.0)
    scan = _scan(experiment, "alpha", experiment.size((0.0, 0.5, 1.0, 1.5, 1.9, 2.5, 3.5, 5.0), (1.0, 1.9)))
    data = _draw(axes, scan)
    axes.set(xlabel="Spectral norm α")
    shortfall = estimate(scan[_best(scan)].peaks - scan[1.9].peaks)
    claim = Claim(
        "α from 1.5 to 2 is optimal",
        "yes",
        f"best at {_best(scan):g}; 1.9 is {shortfall} lower",
        judge((interval(shortfall), (-1, 0.005))),
        "1.9 within 0.005 of the best",
    )
    return Findings([claim], {"alpha": (figure, "Fidelity against α. Q = 80, dispersive.")}, data={"alpha": data})
