"""The files of a controller's export: weights or cuts, the code that loads them, and shots to check them with."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, replace

import numpy as np

from kerr_readout.data.acquisition import CONTROLLER_TITLES, Acquisition
from kerr_readout.errors import InputError, SettingError, about, warn
from kerr_readout.export.controllers import CONTROLLERS
from kerr_readout.export.controllers.contract import (
    BeyondLimitError,
    Entry,
    HeldFilter,
    PointCuts,
    real_imag,
    require,
    scale_of,
)
from kerr_readout.export.linear import (
    Kernel,
    as_linear,
    clearest,
    cut_of,
    mean_shots,
    noisy_shots,
    raw_filter,
    require_resolved,
)
from kerr_readout.export.request import Request, filled
from kerr_readout.files import Files
from kerr_readout.methods.baselines.filters import Filter
from kerr_readout.methods.frontend import as_complex
from kerr_readout.methods.qubits import Qubits

WEIGHTS_VERSION = 2
THRESHOLDS_VERSION = 1
CHECK_VERSION = 1
UNTRIED = "This has not run on an instrument: use check.py on a few shots before you rely on it."
_OF_POINTS = "These shots are integrated points, so each qubit gets a rotation and a threshold."
_NOISY_CHECKS = 4


def facts_of(method: Filter, request: Request, index: int, qubits: int) -> Acquisition:
    """With every fact that the target needs. A wrong guess would give weights that load, and read at chance."""
    controller = CONTROLLERS[request.target]
    are_points = method.samples == 1
    taken = _described(method, request, index, qubits)
    if controller.is_in_counts and not are_points and request.volts_per_count != 1:
        taken = replace(taken, scale=request.count(stated=taken.scale))
    needs = ("scale",) if are_points else controller.needs_of(taken)
    if unstated := [f"acquisition.{key}" for key in needs if getattr(taken, key) is None]:
        example = "are as the controller reported them, give acquisition.scale=1"
        raise InputError(
            f"target={request.target} needs {', '.join(unstated)}, which the shots do not state. If they "
            f"{example if are_points else controller.example}. The keys are described in docs/hardware.md."
        )
    return taken


def _described(method: Filter, request: Request, index: int, qubits: int) -> Acquisition:
    """By the shots' file, and by the user, who may state a fact for all the qubits or as a list."""
    stated = dict(request.acquisition)
    for key, value in request.acquisition.items():
        if isinstance(value, list | tuple):
            if len(value) != qubits:
                raise SettingError(f"acquisition.{key}", f"lists {len(value)} values, for {qubits} qubit(s).")
            stated[key] = value[index]
    kept = method.calibration.acquisition
    if stated.get("controller") not in (None, kept.controller):
        kept = Acquisition()  # another controller's facts do not carry over
    taken = kept.stating(stated)
    if taken.controller not in (None, request.target):
        raise InputError(
            f"This model's shots were taken on {CONTROLLER_TITLES[taken.controller]}, and another controller has its "
            f"own gain, phase and delay. Use target={taken.controller}, or take shots on this one."
        )
    return taken


def warn_of_other_unit(kernel: Kernel, taken: Acquisition, target: str) -> None:
    """For traces that no scope could have given in the unit that is stated."""
    most = CONTROLLERS[target].full_scale
    reach = abs(kernel.usual).max() / scale_of(taken)
    if most and kernel.method.samples > 1 and reach > 2**0.5 * most:
        warn(
            f"The shots reach {reach:.3g}, and the scope ends at {most:g}. They are in another unit, and the threshold "
            "is wrong until acquisition.scale gives it."
        )


def held_cuts(kernel: Kernel, taken: Acquisition, target: str) -> HeldFilter:
    """In the controller's terms, and in the shots' own for use in software."""
    controller = CONTROLLERS[target]
    size = abs(kernel.weights).max()
    factors = kernel.weights[:, 0] / size + 0j
    gain = 1 / (size * scale_of(taken))
    thresholds = (factors * kernel.usual[0]).real / scale_of(taken) - gain * kernel.margins
    largest = abs(thresholds).max()
    limit = controller.threshold_limit
    require(largest < limit, f"its threshold is {largest:.4g}, and the limit is {limit:,.0f}")
    entry = _in_own_terms(kernel) | {target: controller.cuts(PointCuts(factors, thresholds))}
    return HeldFilter(entry, thresholds, gain)


def _in_own_terms(kernel: Kernel) -> Entry:
    weights, offsets = raw_filter(kernel.method)
    entry: Entry = {"weights": weights[0].T.tolist(), "offsets": offsets.tolist()}
    if kernel.states == 2 and (cut := cut_of(kernel.method)):
        entry |= {"angle_degrees": cut.degrees, "threshold": cut.threshold}
    return entry


def controller_files(model: Qubits, request: Request) -> tuple[Files, str]:
    """Each file's content by name, and what to tell the user."""
    filters = _filters(model, request)
    are_points = model.calibration.samples == 1
    entries: list[Entry] = []
    checks = []
    for index, (name, method) in enumerate(filters.items()):
        kernel = Kernel.of(method)
        with about(name) if len(filters) > 1 else nullcontext(), _naming_limits(request.target, len(filters)):
            CONTROLLERS[request.target].require_states(kernel.states)
            taken = facts_of(method, request, index, len(filters))
            held = _held(kernel, taken, request.target)
            warn_of_other_unit(kernel, taken, request.target)
        heading = {"name": name, "states": method.states, "acquisition": asdict(taken)}
        spacing = method.dt if method.time_unit == "s" else None
        # The format has `unstated`, although nothing that is needed can be any more.
        entries.append(heading | {"unstated": [], "dt": spacing} | held.entry)
        checks.append(heading | _check(kernel, held))
    if not are_points:
        with _naming_limits(request.target, len(filters)):
            CONTROLLERS[request.target].check_together(entries, model.is_line)

    kind, version = ("thresholds", THRESHOLDS_VERSION) if are_points else ("weights", WEIGHTS_VERSION)
    values = {"target": request.target, "title": CONTROLLER_TITLES[request.target], "kind": kind, "untried": UNTRIED}
    files: Files = {
        f"{kind}.json": json.dumps({"version": version, "target": request.target, "qubits": entries}) + "\n",
        f"load_{kind}.py": filled(f"{request.target}/load_{kind}.py.txt", **values),
        "README.md": filled(f"{request.target}/{kind}.md", **values),
        "check.json": json.dumps({"version": CHECK_VERSION, "qubits": checks}) + "\n",
        "check.py": filled("check.py.txt", **values | {"kind": "check"}),
    }
    return files, f"{_OF_POINTS} {UNTRIED}" if are_points else UNTRIED


@contextmanager
def _naming_limits(target: str, qubits: int) -> Iterator[None]:
    try:
        yield
    except BeyondLimitError as error:
        others = "target=c" if target == "qua" else "target=qua or target=c"
        fewer = " To export only some qubits, name them, as in 'qubit=[q0,q1]'." if qubits > 1 else ""
        raise InputError(f"target={target} cannot hold this model: {error}. {others} may.{fewer}") from None


def _filters(model: Qubits, request: Request) -> dict[str, Filter]:
    linear = {name: as_linear(qubit) for name, qubit in model.by_name.items()}
    filters = {name: method for name, method in linear.items() if isinstance(method, Filter)}
    if len(filters) < len(linear):
        raise InputError(
            f"target={request.target} takes a linear filter, and a {model.class_name} is not linear. A run keeps its "
            "filters in baselines/, such as lda.safetensors. target=c takes a network."
        )
    crosstalk = model.crosstalk
    if crosstalk is not None and crosstalk.any():
        raise InputError(
            "This model's qubits correct each other's crosstalk, which no controller's weights can. Train the filter "
            "without that, as with 'data.uncorrected=[lda]', or use target=c."
        )
    channels = model.calibration.channels
    if channels > 2:
        raise InputError(f"A controller reads I and Q, and this model has {channels} channels. target=c takes it.")
    return {name: filters[name] for name in model.named(request.qubits if model.is_line else ())}


def _held(kernel: Kernel, taken: Acquisition, target: str) -> HeldFilter:
    if not kernel.weights.any():
        raise InputError("This filter's weights are all zero: its training shots held no signal.")
    controller = CONTROLLERS[target]
    if kernel.method.samples == 1:
        return held_cuts(kernel, taken, target)
    if controller.is_in_counts and kernel.method.calibration.acquisition.scale is None:
        require_resolved(kernel.method, scale_of(taken))
    return controller.weights(kernel, taken)


def _check(kernel: Kernel, held: HeldFilter) -> Entry:
    """Each state's mean shot and then a few noisy ones, with the results and the labels that they should give."""
    method = kernel.method
    noisy = noisy_shots(Qubits([method]), 2 * _NOISY_CHECKS)
    shots = as_complex(np.concatenate([mean_shots(method), noisy[clearest(Qubits([method]), noisy, _NOISY_CHECKS)]]))
    margins = kernel.margins_of(shots)
    return {
        "shots": real_imag(shots),
        "results": (held.thresholds + held.gain * margins).tolist(),
        "thresholds": held.thresholds.tolist(),
        "train_shots": method.calibration.provenance.train_shots,
        "labels": np.pad(margins, ((0, 0), (1, 0))).argmax(axis=1).tolist(),
    }
