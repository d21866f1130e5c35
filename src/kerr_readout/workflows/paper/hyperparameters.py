"""Figure 6, and the claims that the paper makes only in its text."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kerr_readout.methods.baselines.filters import AnalyticFilter, Boxcar, MatchedFilter
from kerr_readout.report.style import grid, log_scale, method_line
from kerr_readout.workflows.paper.experiment import (
    ABOVE_ZERO,
    MODELS,
    Claim,
    Crossed,
    Experiment,
    Findings,
    Span,
    estimate,
    interval,
    judge,
    number,
)

_SERIES = (("#332288", "o"), ("#44AA99", "s"), ("#AA4499", "^"))
Scan = Mapping[float, Crossed]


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
