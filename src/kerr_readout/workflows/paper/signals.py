"""The figures of single networks: the currents and the nodes (1, 2 and 5), tomography (7) and parity (8)."""

from typing import Any

import numpy as np
import scipy.special
import torch
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from kerr_readout.data.records import Records
from kerr_readout.defaults import preset
from kerr_readout.methods.baselines.filters import AnalyticFilter
from kerr_readout.report.figures import shot_figure
from kerr_readout.report.style import grid, state_colour
from kerr_readout.report.tasks import (
    density_figure,
    outcomes_figure,
    parity_figure,
    parity_section,
    tomography_section,
)
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.readout import Readout
from kerr_readout.simulate.conditional import conditional_state, unconditional_state
from kerr_readout.tasks.parity import (
    ParityTask,
    by_parity,
    log_odds_of_even,
    run_parity,
)
from kerr_readout.tasks.tomography import TomographyTask, run_tomography
from kerr_readout.workflows.paper.experiment import (
    ABOVE_ZERO,
    MODELS,
    Claim,
    Experiment,
    Findings,
    Mean,
    estimate,
    judge,
    number,
)

_DASHES = {"dispersive": "-.", "jc": "-"}

PARITY_HEAD = HeadSettings(**vars(preset("task/parity").head))


def currents(experiment: Experiment) -> Findings:
    figure, ((fields, decays), (samples, filtered)) = grid(2, 2, 7.6, 5.4, sharex=True)
    findings, survival, states = Findings(), {}, experiment.base.qubit_system.states
    times = experiment.base.dt * np.arange(1, experiment.base.samples + 1)
    analytic = AnalyticFilter(experiment.base.qubit_system).fit(experiment.shots(experiment.base, 8, "train"))
    for model, snr, example in (("dispersive", -6.8, 2), ("jc", -7.1, 3)):
        simulator = experiment.simulator(model)
        means = unconditional_state(simulator.qubit_system, simulator.duration, simulator.dt)
        survival[model] = np.einsum("ztz->zt", means.populations)
        for state in range(len(states)):
            fields.plot(times, 2 * means.field[state].real, _DASHES[model], color=state_colour(state))
            decays.plot(times, survival[model][state], _DASHES[model], color=state_colour(state), linewidth=0.9)
        signal = simulator.trajectories(experiment.size(1024, 256), seed=experiment.seed, split="test").signal
        power = (signal[:, -simulator.samples // 4 :] ** 2).mean(axis=(1, 2))
        error = float(
            10 / np.log(10) * power.reshape(-1, 4).mean(axis=1).std() / (len(power) / 4) ** 0.5 / power.mean()
        )
        ours = Mean(float(10 * np.log10(power.mean() * simulator.dt)), error, error)
        findings.claims.append(number(f"Steady-state SNR in dB, {model} (Δt = 0.025 is our choice)", snr, ours, 2, 0.5))

        trace = experiment.test(simulator).traces[example : example + 1]
        field = conditional_state(simulator.qubit_system, trace, simulator.dt, np.eye(4)[example]).field[0]
        samples.plot(times, trace[0, :, 0] / 10, color=state_colour(example), alpha=0.35, linewidth=0.5)
        samples.plot(
            times,
            2 * field.real,
            _DASHES[model],
            color=state_colour(example),
            label=f"{MODELS[model]}, {states[example]}",
        )
        filtered.plot(
            times, simulator.dt * analytic.filtered(trace)[0, :, 0], _DASHES[model], color=state_colour(example)
        )
    _shade_bins(filtered, times, experiment.base.dt * analytic.centres[..., 0])
    handles = [fields.plot([], [], color=state_colour(z), linewidth=4, label=name)[0] for z, name in enumerate(states)]
    handles += [fields.plot([], [], dash, color="k", label=MODELS[model])[0] for model, dash in _DASHES.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=6)
    fields.set(title="(a) Mean cavity field", ylabel="⟨d + d†⟩", xlim=(0, times[-1]))
    decays.set(title="(b) Survival of the prepared state", ylabel="Population")
    samples.set(title="(c) One shot of each; faint: J/10", xlabel="Time (1/κ)", ylabel="Conditional ⟨d + d†⟩")
    samples.legend(loc="upper left", ncols=2, columnspacing=1)
    samples.set_ylim(top=samples.get_ylim()[1] + 1)
    filtered.set(title="(d) Matched filter and its bins", xlabel="Time (1/κ)", ylabel="Filtered signal y")

    kept = {model: float(values[1:, -40:].mean()) for model, values in survival.items()}
    ours_text = f"{kept['jc']:.3f} against {kept['dispersive']:.3f} survive"
    findings.claims.append(
        Claim(
            "Excited states decay faster in the JC model",
            "yes",
            ours_text,
            judge(((kept["dispersive"] - kept["jc"],) * 2, ABOVE_ZERO)),
            "lower survival at the end",
        )
    )
    findings.figures["1-currents"] = (
        figure,
        "Cavity means, state decay, sample currents, and filtered signals in their bins.",
    )
    return findings


def _shade_bins(axes: Axes, times: np.ndarray, centres: np.ndarray) -> None:
    reach = 1.25 * abs(centres).max()
    ordered, rank = np.sort(centres, axis=0), centres.argsort(axis=0).argsort(axis=0)
    edges = np.vstack([np.full_like(times, -reach), (ordered[1:] + ordered[:-1]) / 2, np.full_like(times, reach)])
    for state, place in enumerate(rank):
        low, high = (edges[place + side, np.arange(len(times))] for side in (0, 1))
        axes.fill_between(times, low, high, color=state_colour(state), alpha=0.2, linewidth=0)
    axes.set_ylim(-reach, reach)


def one_shot(experiment: Experiment) -> Findings:
    crossed, test = experiment.networks(experiment.base, sets=3), experiment.test(experiment.base)
    shots = test[3:1200:4]
    conditional = conditional_state(experiment.base.qubit_system, shots.traces[:1], test.dt, np.eye(4)[3]).populations[
        0
    ]

    def median_time_to_half(readout: Readout) -> float:
        unsure = (
            scipy.special.softmax(readout.scores(shots.traces)[:, : readout.readout_index + 1], axis=2)[..., 3] <= 0.5
        )
        return float(np.median(unsure.shape[1] - unsure[:, ::-1].argmax(axis=1))) * test.dt

    times = estimate(crossed.each(lambda readout, _: median_time_to_half(readout)), paper_networks=1)
    caption = "The first test shot of state 11 through the first network, with its conditional populations."
    return Findings(
        [number("Time after which P(11) stays above ½, in 1/κ (median shot)", 3, times, 1)],
        {"2-one-shot": (shot_figure(crossed.first, shots[:1], conditional), caption)},
    )


def measured_section(experiment: Experiment) -> Findings:
    """The paper shows one good network. Ours is the best of ten on validation shots, and the mean is given too."""
    two_nodes: dict = {"nodes": 2, "gamma": 0.2}
    test = experiment.test(experiment.base)
    trains = experiment.training_sets(experiment.base, 40, 5)
    validation = experiment.shots(experiment.base, experiment.size(1200, 256), "validation")
    nonlinear, linear = (
        experiment.cross(trains, test, **two_nodes, **changes) for changes in (dict[str, Any](), {"nonlinearity": 0.0})
    )
    chosen = int(experiment.cross(trains, validation, **two_nodes).peaks.mean(axis=1).argmax())
    figure, panels = grid(1, 2, 7.6, 3.9)
    for axes, name, crossed in zip(panels, ("(a) Nonlinear", "(b) Linear"), (nonlinear, linear), strict=True):
        readout, result = crossed.fits[chosen][0]
        _draw_section(axes, readout, test[:1200], round(0.67 * test.samples) - 1)
        axes.set_title(f"{name}, peak fidelity {result.peak_fidelity:.3f}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, markerscale=3)
    # The paper's linear control is one network, and was not picked for being good.
    best, control = estimate(nonlinear.peaks[chosen], len(test)), estimate(linear.peaks, len(test), paper_networks=1)
    claims = [
        number(f"K = 2, best network (mean of all: {nonlinear.peak})", 0.96, best),
        number(f"K = 2, linear, mean of all (the best one's twin: {linear.peaks[chosen].mean():.3f})", 0.75, control),
    ]
    caption = (
        "The two measured quadratures at t = 6.7/κ, on the head's decision regions. Black: one shot of each state."
    )
    return Findings(claims, {"5-measured-section": (figure, caption)})


@torch.no_grad()
def _draw_section(axes: Axes, readout: Readout, shots: Records, sample: int) -> None:
    paths = readout.head.measure(readout.quadratures(shots.traces[:, : sample + 1])).numpy()
    reach = 1.15 * abs(paths[:, -1]).max(axis=0)
    plane = np.stack(np.meshgrid(*(np.linspace(-r, r, 600) for r in reach)), axis=-1)
    colours = [state_colour(state) for state in range(len(shots.states))]
    regions = (plane @ readout.head.weights.numpy().T).argmax(axis=-1)
    extent = -reach[0], reach[0], -reach[1], reach[1]
    axes.imshow(
        regions,
        ListedColormap(colours),
        vmin=0,
        vmax=3,
        alpha=0.18,
        extent=extent,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    for state, name in enumerate(shots.states):
        first, second = paths[shots.labels == state, -1].T
        axes.scatter(first, second, s=4, color=colours[state], linewidths=0, label=name)
        axes.plot(*paths[state].T, color="k", linewidth=0.5)
    axes.set(
        xlabel="Measured quadrature of node 1", ylabel="Measured quadrature of node 2", xlim=extent[:2], ylim=extent[2:]
    )


def state_tomography(experiment: Experiment) -> Findings:
    settings = experiment.size(
        TomographyTask(conditional_shots=400),
        TomographyTask(("phi+", "++"), shots=28, conditional_shots=8, calibration_shots=256),
    )
    crossed = experiment.networks(experiment.base, sets=5)
    result = run_tomography(crossed.first, experiment.base, settings, experiment.seed)

    def agreement(readout: Readout, truth: str) -> float:
        return float(np.mean([collapse.read_by(readout).agrees(truth) for collapse in result.collapses.values()]))

    conditional, hidden = (
        estimate(crossed.each(lambda readout, _: agreement(readout, truth)), result.agreement(truth)[1], 2400, 1)  # noqa: B023
        for truth in ("conditional", "hidden")
    )
    section = tomography_section(result)
    return Findings(
        [
            number(
                f"Agreement with the conditional state at t = 7.5 (hidden state: {hidden})",
                0.98,
                conditional,
            )
        ],
        {
            "7-tomography": (outcomes_figure(result), "Outcomes of the first network beside the collapsed state."),
            "7-density-matrices": (density_figure(result), "Full tomography with the same head."),
        },
        section.tables,
        section.metrics["tomography"],
    )


def parity_monitoring(experiment: Experiment) -> Findings:
    settings = experiment.size(
        ParityTask(conditional_shots=240),
        ParityTask(duration=15, shots=64, conditional_shots=8, tuning_shots=0),
    )
    simulator = experiment.simulator(chi=(1.0, -1.0), drive=2j)
    trains, test = experiment.training_sets(simulator, 40, 3), by_parity(experiment.shots(simulator, 256, "test"))
    crossed = experiment.cross([by_parity(train) for train in trains], test, PARITY_HEAD)
    result = run_parity(crossed.first, trains[0], simulator, settings, experiment.seed)
    subset = len(result.truths["conditional"])

    def measure(readout: Readout) -> list[float]:
        tracked = result.track(log_odds_of_even(readout, result.records.traces[:subset]) > 0)["conditional"]
        return [tracked.correct.mean(), tracked.flawless.mean(), tracked.delays.sum() / max(1, len(tracked.delays))]

    correct, detected, delay = np.moveaxis(crossed.each(lambda readout, _: measure(readout)), 2, 0)
    # A shot's share of time correct scatters far less than a yes-or-no outcome would.
    first = result.tracked["reservoir"]["conditional"].correct
    time_correct = estimate(correct, paper_networks=1)
    time_correct = time_correct._replace(error=float(np.hypot(time_correct.error, first.std() / subset**0.5)))
    section = parity_section(result)
    return Findings(
        [
            number("Share of time with the right parity", 0.93, time_correct),
            number("Jump detection", 0.955, estimate(detected, subset, 800, 1)),
            number("Mean delay in 1/κ", 2.3, estimate(delay, paper_networks=1), 1),
        ],
        {
            "8-parity": (
                parity_figure(result),
                "Parity monitoring with the first network.",
            )
        },
        section.tables,
        section.metrics["parity"],
    )
