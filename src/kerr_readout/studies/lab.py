"""On synthetic lab devices: every method from a few hundred shots, and how often the twin's intervals hold."""

import warnings
from dataclasses import replace

import numpy as np

from kerr_readout.classifier.evaluation import fidelity_on
from kerr_readout.classifier.methods import with_role
from kerr_readout.classifier.model import read
from kerr_readout.design.settings import TAILORED
from kerr_readout.readout.fit import fit_readout
from kerr_readout.report.style import grid, method_title
from kerr_readout.report.table import Table
from kerr_readout.reservoir.network import KerrReservoir
from kerr_readout.studies.bench import Bench, estimate
from kerr_readout.studies.findings import Findings
from kerr_readout.synthetic.lab_device import RADIANS, LabDevice
from kerr_readout.tasks.compare import compare
from kerr_readout.twin.diagnosis import Diagnosis, diagnose
from kerr_readout.twin.model import Twin
from kerr_readout.twin.uncertainty import Interval

DEVICES = {
    "Short lifetime": LabDevice(),
    "Three states": LabDevice(3, detunings=(2.2, 0.0, -1.9), signal=2.6, lifetime=10e3),
    "Long lifetime": LabDevice(lifetime=80e3, signal=1.6),
}
_SHOTS = 400


def devices(bench: Bench) -> Findings:
    filters, columns = with_role("filter"), {}
    settings = bench.size(TAILORED, replace(TAILORED, starts=1, swaps=0, steps=5, polish_steps=0))
    for name, device in list(DEVICES.items())[: bench.size(len(DEVICES), 1)]:
        test, runs = device.records(bench.size(20_000, 200), 1000 + bench.seed), []
        for index in range(bench.size(3, 1)):
            train = device.records(_SHOTS, 10 * bench.seed + index)
            scores = compare(train, test, settings, baselines=(*filters, "twin"), cache_dir=bench.base.cache_dir).scores
            random = fit_readout(train, KerrReservoir.random(**bench.network, inputs=1), solver="fused")
            runs.append(
                {
                    "Random network": fidelity_on(random, test),
                    # The test shots pick this filter, which can only flatter it.
                    "Best of five filters": max(scores[each].fidelity for each in filters),
                    "Tailored network": scores["reservoir"].fidelity,
                    method_title("twin"): scores["twin"].fidelity,
                }
            )
        columns[name] = {method: estimate([run[method] for run in runs], len(test)) for method in runs[0]}
    methods = list(next(iter(columns.values())))
    figure, panels = grid(1, len(columns), 8.4, 2.3, sharey=True, squeeze=False)
    for axes, (name, column) in zip(panels[0], columns.items(), strict=True):
        values, errors, _ = np.transpose(list(column.values()))
        axes.barh(methods, 100 * (1 - values), xerr=100 * errors, color=["#BBBBBB", "#88CCEE", "#444444", "#117733"])
        axes.set(title=name, xlabel="Readout error (%)", ylim=(3.6, -0.6))
    rows = [[method, *(str(column[method]) for column in columns.values())] for method in methods]
    return Findings(
        figures={"lab-devices": (figure, f"Error from {_SHOTS} calibration shots, with standard errors.")},
        tables=[Table([f"Fidelity from {_SHOTS} shots", *columns], rows, "± one standard error")],
        data={name: {method: each._asdict() for method, each in column.items()} for name, column in columns.items()},
    )


def _truths(device: LabDevice, found: Diagnosis) -> dict[str, tuple[Interval | None, float]]:
    """Each reported interval, beside the device's own value."""
    shift = abs(device.detunings[0] - device.detunings[1])
    return {
        "Lifetime": (found.lifetimes["1"], 1e-9 * device.lifetime),
        "Heating": (found.heating["0"], 1e-9 * device.heating),
        "Leakage": (next(iter(found.leakage.values()), None), 1e-9 * device.leakage),
        "κ": (found.kappa, 1e9 * RADIANS * device.kappa),
        "Shift": (found.shifts["1"], 1e9 * RADIANS * shift),
        "SNR": (found.snr, device.snr()),
    }


def coverage(bench: Bench) -> Findings:
    held, misses, count = dict[str, list[bool]](), [], bench.size(60, 2)
    for seed in range(1000 * bench.seed, 1000 * bench.seed + count):
        device = LabDevice.random(seed)
        train, test = device.records((300, 2000)[seed % 2], 2 * seed), device.records(3000, 2 * seed + 1)
        with warnings.catch_warnings(action="ignore"):
            found = diagnose(twin := Twin().fit(train), test)
        if found.doubts:
            continue
        for name, (interval, truth) in _truths(device, found).items():
            if interval and (interval.low, interval.high) != (None, None):
                held.setdefault(name, []).append((interval.low or 0) <= truth <= (interval.high or np.inf))
        levels = device.shots(len(test), 2 * seed + 1)[2]
        wrong, misprepared = (
            read(twin, test.traces).answers[:, 0] != test.labels,
            levels[:, 0] != test.labels,
        )
        jumped = ~misprepared & (levels != levels[:, :1]).any(axis=1)
        causes = misprepared, jumped, ~misprepared & ~jumped
        misses.append(
            [said - np.mean(wrong & cause) for said, cause in zip(found.error_budget.values(), causes, strict=True)]
        )
    rows = [[name, f"{sum(each)} of {len(each)}"] for name, each in held.items()]
    budget = [
        [cause, f"{np.mean(each):+.4f}", f"{np.mean(np.square(each)) ** 0.5:.4f}"]
        for cause, each in zip(("Preparation", "Jumps", "Noise"), np.transpose(misses), strict=False)
    ]
    caption = f"{count} random devices, 300 or 2,000 shots each. The twin described {len(misses)}."
    return Findings(
        tables=[
            Table(["Parameter", "The 95 % interval holds the truth"], rows, caption),
            Table(["Error budget less the hidden levels' count", "Mean", "Rms"], budget),
        ],
        data={name: {"held": int(sum(each)), "of": len(each)} for name, each in held.items()},
    )
