"""A file of mean traces. They give integration weights, and no fidelity."""

from dataclasses import replace

import numpy as np

from kerr_readout.baselines.filters import PerStateFilter
from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.calibration import Origin
from kerr_readout.classifier.chip import ChipReadout
from kerr_readout.classifier.each_qubit import each_qubit
from kerr_readout.classifier.methods import METHODS, Role
from kerr_readout.classifier.model import AnyModel, by_name, qubits_of
from kerr_readout.classifier.preparation import prepare
from kerr_readout.errors import InputError
from kerr_readout.hardware.linear import raw_filter
from kerr_readout.report.lab_figures import MeanTraces, means_figure, weights_figure
from kerr_readout.report.page import Picture, Section
from kerr_readout.report.style import render
from kerr_readout.tasks.classify.comparison import Comparison, Entry
from kerr_readout.tasks.classify.metrics import failed_entries
from kerr_readout.tasks.classify.next_step import NextSteps
from kerr_readout.tasks.classify.plan import Plan
from kerr_readout.tasks.classify.shots_section import as_measured
from kerr_readout.tasks.sources import Splits

_METHOD = "per_state"
_NO_FIDELITY = (
    "These are mean traces and not single shots (data.averaged=false overrules). They give integration weights. They "
    "give no fidelity, since averaging has taken away the noise and the jumps that cause the errors."
)
_THRESHOLD = (
    "The weights are the difference of the means, over the whole pulse, and the threshold lies midway between them. "
    "Integrate single shots with these weights, and train on those points for a better threshold and a fidelity."
)


def weights_from_means(splits: Splits, plan: Plan) -> Comparison:
    def fit(name: str) -> Classifier:
        split = next(iter(splits.qubits[name].values()))()
        prepared = prepare(split.train, plan.calibrate, plan.intermediate_frequency)  # type: ignore[arg-type]
        method = PerStateFilter.of_means(prepared)
        method.calibration = replace(method.calibration, origin=Origin(split.place.qubit, split.place.setting))
        if not raw_filter(method)[0].any():
            raise InputError("The states' mean traces are the same.")
        return method

    fitted, failed = each_qubit(list(splits.qubits), fit, plan.options.progress)
    model: AnyModel = ChipReadout(fitted) if len(splits.qubits) > 1 else next(iter(fitted.values()))
    return Comparison(
        methods={_METHOD: model},
        scores={},
        qubits={},
        entries={_METHOD: Entry(METHODS[_METHOD].title, Role.FILTER)},
        left_out={},
        remarks=[_NO_FIDELITY, *(f"{name} was left out. {reason}" for name, reason in failed.items())],
        protocol="mean traces",
        stored_shots=0,
        main=_METHOD,
        recommended=_METHOD,
        advises_tailoring=False,
        failed=failed,
    )


def means_sections(comparison: Comparison, next_steps: NextSteps) -> list[Section]:
    model = comparison.methods[comparison.main]
    methods = by_name(model)
    advice, command = next_steps.exporting(has_spacing=qubits_of(model)[0].time_unit == "s")
    metrics = {
        "main": comparison.main,
        "baselines": {},
        "qubits": {name: {"main": comparison.main, "states": method.states} for name, method in methods.items()}
        | failed_entries(comparison),
        "protocol": comparison.protocol,
        "warnings": comparison.remarks,
    }
    opening = Section(
        "Verdict", findings=[_THRESHOLD, *advice], warnings=comparison.remarks, command=command, metrics=metrics
    )
    return [opening, *(Section(name, pictures=_pictures(name, method)) for name, method in methods.items())]


def _pictures(name: str, method: Classifier) -> list[Picture]:
    assert isinstance(method, PerStateFilter)
    frontend = method.frontend
    times = (frontend.ends(method.samples) - frontend.width / 2) * method.dt
    means = as_measured(frontend, method.reference["state_means"])[..., :2]
    weights = raw_filter(method)[0]
    sizes = np.linalg.norm(weights[..., 1:] - weights[..., :1], axis=1)
    mean_figure = means_figure(MeanTraces(method.states, times, method.time_unit, means, None))
    weight_figure = weights_figure(method.states, (np.arange(len(sizes)) + 0.5) * method.dt, method.time_unit, sizes)
    return [
        Picture(f"{name}/means", "The mean traces.", render(mean_figure)),
        Picture(f"{name}/weights", "The size of the integration weights.", render(weight_figure)),
    ]
