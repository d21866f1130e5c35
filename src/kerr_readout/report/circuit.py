"""The sections of chip.html."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from kerr_readout.export.circuit import Circuit, Imperfection, NoisePoint, NoiseSweep
from kerr_readout.methods.fidelity import wilson_interval
from kerr_readout.report.page import Picture, Section, Shown, Table, percent, with_margin
from kerr_readout.report.style import grid, log_scale, render, state_colour, styled
from kerr_readout.reservoir.readout import Readout


def _matrix(corner: str, rows: Sequence[str], columns: Sequence[str], values: np.ndarray, caption: str) -> Table:
    return Table(
        [corner, *columns],
        [[name, *(f"{v:.4g}" for v in row)] for name, row in zip(rows, values, strict=True)],
        caption,
    )


def circuit_section(circuit: Circuit, readout: Readout, unit_mhz: float) -> Section:
    nodes = [str(node + 1) for node in range(len(circuit.decay))]
    angles = np.angle(np.exp(1j * readout.head.angles.detach().numpy()))
    weights = readout.head.weights.detach().numpy() / circuit.photon_scale**0.5
    bias = np.zeros(len(weights)) if readout.head.bias is None else readout.head.bias.detach().numpy()
    readout_us = (readout.readout_index + 1) * readout.frontend.step / (2 * np.pi * unit_mhz)
    drives = ["ε"] if circuit.drive.shape[1] == 1 else [f"ε{index + 1}" for index in range(circuit.drive.shape[1])]
    per_node = np.column_stack(
        [
            circuit.detuning,
            circuit.kerr,
            circuit.drive,
            circuit.decay,
            angles,
            circuit.peak_photons,
            circuit.kerr_over_decay,
        ]
    )
    frontend = readout.frontend
    return Section(
        "Physical parameters",
        tables=[
            _matrix(
                "Node",
                nodes,
                ["Δ", "λ", *drives, "γ", "φ (rad)", "Peak photons", "λ/γ"],
                per_node,
                "Nodes. Rates are over 2π, in MHz",
            ),
            _matrix("g", nodes, nodes, circuit.coupling, "Couplings g/2π in MHz"),
            _matrix(
                "State",
                readout.states,
                [*nodes, "bias"],
                np.column_stack([weights, bias]),
                "W_o, on the quadratures √2 Re(⟨b⟩ exp(−iφ))",
            ),
        ],
        findings=[
            f"Read out after {readout_us:.3g} µs. photon_scale is {circuit.photon_scale:g}.",
            *(f"Warning: {text}" for text in circuit.warnings()),
        ],
        metrics={
            "rate_unit": "MHz (rate over 2π)",
            "photon_scale": circuit.photon_scale,
            "detuning": circuit.detuning,
            "coupling": circuit.coupling,
            "kerr": circuit.kerr,
            "drive": circuit.drive,
            "decay": circuit.decay,
            "angles": angles,
            "states": readout.states,
            "output_weights": weights,
            "output_bias": bias,
            "readout_time_us": readout_us,
            "input_map": None
            if frontend.is_identity
            else {key: value for key, value in vars(frontend).items() if key != "step"},
            "peak_photons": circuit.peak_photons,
            "kerr_over_decay": circuit.kerr_over_decay,
            "warnings": circuit.warnings(),
        },
    )


def _noise_figure(results: Sequence[NoiseSweep]) -> Figure:
    figure, axes = grid(1, 1, 7.6, 3.8)
    for index, result in enumerate(results):
        scales, fidelities, intervals = np.array(
            [[p.photon_scale, p.fidelity, np.ptp(p.interval)] for p in result.points]
        ).T
        colour = state_colour(index + 2)
        axes.errorbar(
            scales, fidelities, intervals / 2, color=colour, marker="o", markersize=3, label=f"{result.added_photons:g}"
        )
        axes.axhline(result.filter_fidelity, color=colour, linestyle="--", linewidth=1)
    log_scale(axes, "x", scales)
    gains = axes.secondary_xaxis("top")
    log_scale(gains, "x", scales)
    gains.set_xticks(scales, [f"{point.gain_db:.0f}" for point in results[0].points])
    gains.set_xlabel("Gain needed (dB)")
    axes.set(xlabel="Photon scale", ylabel="Fidelity")
    figure.legend(title="Added\nphotons", loc="outside right center")
    return figure


def _brief(shown: Shown) -> str:
    return f"{shown.fidelity} ({shown.error} %)"


def _noisy_cell(point: NoisePoint) -> str:
    sign = "+" if point.lead >= 0 else "−"
    return f"{_brief(Shown(point.fidelity, point.interval))} {sign}{with_margin(abs(point.lead), point.margin)}"


def _filter_cell(result: NoiseSweep) -> str:
    """To the digits of the best circuit on the same shots."""
    return _brief(Shown(result.filter_fidelity, result.points[-1].interval))


@styled()
def noise_section(results: Sequence[NoiseSweep], window: float, train_shots: int, test_shots: int) -> Section:
    rows = [
        [
            f"{points[0].photon_scale:g}",
            f"{points[0].gain_db:.0f} dB",
            *map(_noisy_cell, points),
        ]
        for points in zip(*(result.points for result in results), strict=True)
    ]
    rows.append(["Best filter", "", *(_filter_cell(result) for result in results)])
    findings = [
        f"With {result.added_photons:g} added photons, the circuit "
        + (
            f"beats the filter from a gain of {point.gain_db:.0f} dB (photon scale {point.photon_scale:g})."
            if (point := result.least_winning)
            else "does not clearly beat the filter at the highest gain tried."
        )
        for result in results
    ]
    header = ["Photon scale", "Gain", *(f"{result.added_photons:g} added photons" for result in results)]
    caption = f"Fidelity on {test_shots:,} shots (error), and the lead over the filter with its 95 % margin"
    picture = "The circuit (points, 95 % intervals) and the best digital filter behind the same amplifier (dashes)."
    return Section(
        "The circuit with its real noise",
        tables=[Table(header, rows, caption)],
        findings=findings,
        pictures=[Picture("noise", picture, render(_noise_figure(results)))],
        notes=[
            f"Each node is measured for the last {window:.0%} of the readout time. The filter and the circuit's head "
            "learn "
            f"from the same {train_shots:,} shots, but the network may have been designed on more. The record's own "
            "noise counts as vacuum, so shots from a noisier chain need less gain than is shown."
        ],
        metrics={
            "noise": [
                result._asdict()
                | {
                    "points": [point._asdict() for point in result.points],
                    "least_winning_gain_db": result.least_winning and result.least_winning.gain_db,
                }
                for result in results
            ]
        },
    )


def robustness_section(trials: Sequence[Imperfection], refit_shots: int, test_shots: int) -> Section:
    rows = []
    for trial in trials:
        name = {
            "none": "As drawn",
            "scatter": f"Scatter {100 * trial.level:g} %",
            "noise": f"Node noise {trial.level:g}",
        }[trial.kind]
        cells = []
        for mean, spread in ((trial.stored, trial.stored_spread), (trial.refitted, trial.refitted_spread)):
            shown = Shown(mean, wilson_interval(mean, test_shots))
            over_chips = f" ± {percent(spread, shown.margin)}" if trial.kind == "scatter" else ""
            cells.append(f"{shown.fidelity} ({shown.error}{over_chips} %)")
        rows.append([name, *cells])
    margin = Shown(trials[0].stored, wilson_interval(trials[0].stored, test_shots)).margin
    caption = (
        f"Fidelity on {test_shots:,} shots (error, within {percent(margin, margin)} %); ± is the spread over circuits"
    )
    return Section(
        "Robustness",
        tables=[Table(["Imperfection", "Stored head", f"Refitted on {refit_shots:,} shots"], rows, caption)],
        metrics={"robustness": [trial._asdict() for trial in trials]},
    )
