"""On synthetic lab devices: every method from a few hundred shots."""

from dataclasses import replace

import numpy as np

from kerr_readout.classifier.evaluation import fidelity_on
from kerr_readout.classifier.methods import with_role
from kerr_readout.design.settings import TAILORED, DesignSettings
from kerr_readout.readout.fit import fit_readout
from kerr_readout.records.records import Records
from kerr_readout.report.style import grid
from kerr_readout.report.table import Table
from kerr_readout.reservoir.network import KerrReservoir
from kerr_readout.studies.bench import Bench, estimate
from kerr_readout.studies.findings import Findings
from kerr_readout.synthetic.lab_device import LabDevice
from kerr_readout.tasks.classify.baselines import NETWORK, TAUGHT, TAUGHT_FILTER, TWIN
from kerr_readout.tasks.compare import compare

DEVICES = {
    "Short lifetime": LabDevice(),
    "Three states": LabDevice(3, detunings=(2.2, 0.0, -1.9), signal=2.6, lifetime=10e3),
    "Long lifetime": LabDevice(lifetime=80e3, signal=1.6),
}
_SHOTS = 400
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


def _fidelities(train: Records, test: Records, settings: DesignSettings, bench: Bench) -> dict[str, float]:
    filters = with_role("filter")
    scores = compare(train, test, settings, baselines=(*filters, TWIN), cache_dir=bench.base.cache_dir).scores
    random = fit_readout(train, KerrReservoir.random(**bench.network, inputs=1), solver="fused")
    return {
        _RANDOM: fidelity_on(random, test),
        # The test shots pick this filter, which can only flatter it.
        _BEST_FILTER: max(scores[each].fidelity for each in filters),
        **{title: scores[name].fidelity for name, title in _ROWS.items() if name in scores},
    }


def devices(bench: Bench) -> Findings:
    settings = bench.size(TAILORED, replace(TAILORED, starts=1, swaps=0, steps=5, polish_steps=0))
    columns = {}
    for name, device in list(DEVICES.items())[: bench.size(len(DEVICES), 1)]:
        test = device.records(bench.size(20_000, 200), 1000 + bench.seed)
        trains = [device.records(_SHOTS, 10 * bench.seed + index) for index in range(bench.size(3, 1))]
        runs = [_fidelities(train, test, settings, bench) for train in trains]
        shared = [method for method in runs[0] if all(method in run for run in runs)]
        columns[name] = {method: estimate([run[method] for run in runs], len(test)) for method in shared}
    methods = [method for method in _COLOURS if all(method in column for column in columns.values())]
    figure, panels = grid(1, len(columns), 8.4, 2.8, sharey=True, squeeze=False)
    for axes, (name, column) in zip(panels[0], columns.items(), strict=True):
        values, errors, _ = np.transpose([column[method] for method in methods])
        axes.barh(methods, 100 * (1 - values), xerr=100 * errors, color=[_COLOURS[each] for each in methods])
        axes.set(title=name, xlabel="Readout error (%)", ylim=(len(methods) - 0.4, -0.6))
    rows = [[method, *(str(column[method]) for column in columns.values())] for method in methods]
    return Findings(
        figures={"lab-devices": (figure, f"Error from {_SHOTS} calibration shots, with standard errors.")},
        tables=[Table([f"Fidelity from {_SHOTS} shots", *columns], rows, "± one standard error")],
        data={name: {method: each._asdict() for method, each in column.items()} for name, column in columns.items()},
    )
