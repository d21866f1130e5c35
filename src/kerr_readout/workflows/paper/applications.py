"""Figures 7 and 8: tomography and parity monitoring."""

import numpy as np

from kerr_readout.report.parity import parity_figure, parity_section, track_all
from kerr_readout.report.tomography import density_figure, outcomes_figure, tomography_section
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.readout import Readout
from kerr_readout.tasks.parity import ParityTask, build_monitors, by_parity, log_odds_of_even, monitored_shots
from kerr_readout.tasks.tomography import TomographyTask, run_tomography
from kerr_readout.workflows.paper.experiment import Experiment, Findings, estimate, number

# The head of task=parity, whose config gives the reason.
PARITY_HEAD = HeadSettings(l2=0.1, bias=True, window=(0.3, 1.0))


def state_tomography(experiment: Experiment) -> Findings:
    settings = experiment.size(
        TomographyTask(conditional_shots=400),
        TomographyTask(("phi+", "++"), shots=28, conditional_shots=8, calibration_shots=256),
    )
    crossed = experiment.networks(experiment.base, sets=5)
    result = run_tomography(crossed.first, experiment.base, settings, experiment.seed)

    def agreement(readout: Readout, truth: str) -> float:
        return float(np.mean([collapse.read_by(readout).agreement[truth][0] for collapse in result.collapses.values()]))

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
    shots = monitored_shots(simulator, settings, experiment.seed)
    subset = len(shots.truths["conditional"])

    def measure(readout: Readout) -> list[float]:
        tracked = shots.track(log_odds_of_even(readout, shots.records.traces[:subset]) > 0)["conditional"]
        return [tracked.correct.mean(), tracked.flawless.mean(), tracked.delays.sum() / max(1, len(tracked.delays))]

    crossed = experiment.cross([by_parity(train) for train in trains], test, PARITY_HEAD)
    correct, detected, delay = np.moveaxis(crossed.each(lambda readout, _: measure(readout)), 2, 0)
    monitors = build_monitors(crossed.first, trains[0], simulator, settings, experiment.seed)
    tracked = track_all(monitors, shots)
    # A shot's share of time correct scatters far less than a yes-or-no outcome would.
    first = tracked["reservoir"]["conditional"].correct
    time_correct = estimate(correct, paper_networks=1)
    time_correct = time_correct._replace(error=float(np.hypot(time_correct.error, first.std() / subset**0.5)))
    section = parity_section(crossed.first, monitors, shots)
    return Findings(
        [
            number("Share of time with the right parity", 0.93, time_correct),
            number("Jump detection", 0.955, estimate(detected, subset, 800, 1)),
            number("Mean delay in 1/κ", 2.3, estimate(delay, paper_networks=1), 1),
        ],
        {
            "8-parity": (
                parity_figure(crossed.first, monitors, shots, tracked),
                "Parity monitoring with the first network.",
            )
        },
        section.tables,
        section.metrics["parity"],
    )
