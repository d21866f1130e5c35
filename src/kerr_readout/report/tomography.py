"""Tomography as a section of the report."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kerr_readout.methods.fidelity import wilson_interval
from kerr_readout.report.page import Picture, Section, Table
from kerr_readout.report.style import (
    grid,
    render,
    state_colour,
    styled,
)
from kerr_readout.reservoir.readout import Readout
from kerr_readout.tasks.tomography import Tomography


@styled()
def _outcomes_bars(distributions: Mapping[str, Mapping[str, np.ndarray]], basis: Sequence[str], shots: int) -> Figure:
    """For each prepared state, the head's outcomes beside the truths'. Colour is the outcome; fill the source."""
    figure, row = grid(1, len(distributions), max(5.5, 2.2 * len(distributions)), 2.9, sharey=True, squeeze=False)
    places, colours = np.arange(len(basis)), [state_colour(index) for index in range(len(basis))]
    for axes, (name, shares) in zip(row[0], distributions.items(), strict=True):
        error = np.sqrt(shares["head"] * (1 - shares["head"]) / shots)
        axes.bar(places - 0.28, shares["head"], 0.27, color=colours, yerr=error, label="Reservoir")
        axes.bar(
            places,
            shares["conditional"],
            0.27,
            color="white",
            edgecolor=colours,
            hatch="////",
            label="Conditional state",
        )
        axes.bar(places + 0.28, shares["hidden"], 0.27, color="white", edgecolor=colours, label="Hidden state")
        axes.hlines(shares["born"], places - 0.45, places + 0.45, "k", ":", label="Born rule at t = 0")
        axes.set(title=f"Prepared in {name}", xlabel="Outcome", xticks=places, xticklabels=basis)
    row[0, 0].set(ylabel="Share of shots")
    figure.legend(*row[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


@styled()
def _density_panels(states: Mapping[str, tuple[np.ndarray, float]], basis: Sequence[str]) -> Figure:
    """Real and imaginary parts of each estimated ρ, given with its fidelity."""
    figure, cells = grid(2, len(states), 1.2 + 2.0 * len(states), 4.2, squeeze=False)
    limit = max(abs(state).max() for state, _ in states.values())
    for column, (name, (state, fidelity)) in zip(cells.T, states.items(), strict=True):
        for axes, part, title in zip(
            column, (state.real, state.imag), (f"{name}, F = {fidelity:.3f}\nRe ρ", "Im ρ"), strict=True
        ):
            image = axes.imshow(part, cmap="PuOr_r", vmin=-limit, vmax=limit)
            _label_cells(axes, part, limit)
            axes.set(
                title=title,
                xticks=range(len(basis)),
                xticklabels=basis,
                yticks=range(len(basis)),
                yticklabels=basis,
            )
    figure.colorbar(image, ax=cells, shrink=0.7, label="Matrix element")
    return figure


def _label_cells(axes: Axes, values: np.ndarray, limit: float) -> None:
    for (row, column), value in np.ndenumerate(values if len(values) <= 4 else np.empty((0, 0))):
        colour = "white" if abs(value) > 0.6 * limit else "black"
        axes.text(column, row, f"{round(value, 2) + 0:.2f}", ha="center", va="center", size=7, color=colour)


def outcomes_figure(result: Tomography) -> Figure:
    distributions = {name: collapse.distributions for name, collapse in result.collapses.items()}
    return _outcomes_bars(distributions, result.basis, result.settings.shots)


def density_figure(result: Tomography) -> Figure:
    return _density_panels({name: (r.state, r.fidelity) for name, r in result.reconstructions.items()}, result.basis)


def tomography_section(result: Tomography) -> Section:
    settings, rows, states = result.settings, [], {}
    for name, collapse in result.collapses.items():
        estimate, agreement = (
            result.reconstructions[name],
            {key: share for key, (share, _) in collapse.agreement.items()},
        )
        fidelities = [
            f"{estimate.fidelity:.3f} ± {estimate.error:.3f}",
            f"{estimate.unmitigated_fidelity:.3f}",
        ]
        rows.append([name, *(f"{share:.3f}" for share in agreement.values()), *fidelities])
        states[name] = {
            "agreement": agreement,
            "outcomes": collapse.distributions,
            "state_fidelity": estimate.fidelity,
            "state_fidelity_error": estimate.error,
            "unmitigated_fidelity": estimate.unmitigated_fidelity,
            "density_matrix": {"real": estimate.state.real, "imag": estimate.state.imag},
        }
    overall, findings = {}, []
    if not isinstance(result.readout, Readout):
        findings.append(f"The stored {type(result.readout).__name__} takes the head's place here.")
    for truth in ("conditional", "hidden"):
        share, shots = result.agreement(truth)
        low, high = wilson_interval(share, shots)
        overall[truth] = {"share": share, "interval": (low, high), "shots": shots}
        findings.append(
            f"At t = {settings.time:g}/κ the head agrees with the {truth} state "
            f"on {share:.3f} ({low:.3f}–{high:.3f}) of {shots:,} shots."
        )
    header = ["State", "Agrees: conditional", "Agrees: hidden", "State fidelity ± s.e.", "Unmitigated"]
    caption = (
        f"{settings.shots:,} shots a setting; mitigation from {settings.calibration_shots:,} further calibration shots"
    )
    headline = {
        "agreement": overall["conditional"]["share"],
        "lowest_state_fidelity": min(r.fidelity for r in result.reconstructions.values()),
    }
    return Section(
        "Tomography",
        tables=[Table(header, rows, caption)],
        findings=findings,
        pictures=[
            Picture(
                "outcomes",
                f"Outcomes at t = {settings.time:g}/κ, with no pre-rotation.",
                render(outcomes_figure(result)),
            ),
            Picture(
                "density_matrices",
                "Maximum-likelihood states, with readout errors mitigated.",
                render(density_figure(result)),
            ),
        ],
        metrics={
            "tomography": {
                "agreement": overall,
                "calibration_shots": settings.calibration_shots,
                "states": states,
            },
            "headline": headline,
        },
    )
