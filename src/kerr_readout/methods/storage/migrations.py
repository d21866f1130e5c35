"""Bringing a file's contents up to today's format, one version at a time, and refusing damaged ones."""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import numpy as np

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.copies import SeenShots
from kerr_readout.errors import LIMITS
from kerr_readout.methods.checks.guard import Guard
from kerr_readout.methods.contract import Calibration, Origin, Provenance, State
from kerr_readout.methods.frontend import Frontend
from kerr_readout.methods.odds import OddsCurve
from kerr_readout.methods.storage.saving import FEEDLINE

# A migrated guard lets samples lie this many times their rms from the centre, so that it stops only wild ones.
_WIDE_REACH = 30
# The logarithms of a Purcell filter's and a rise's times that change no trace.
_LOG_NO_FILTER = np.log(1e-9)
_LOG_NO_RISE = np.log(1e-7)


def require_sound(**parts: object) -> None:
    for name, is_sound in parts.items():
        if not is_sound:
            raise ValueError(f"what it says of its {name.replace('_', ' ')} cannot be right")


def sound_frontend(contents: State) -> Frontend:
    frontend = Frontend(**contents["frontend"])
    samples = contents["samples"]
    size = frontend.components
    channels = len(frontend.offset)
    require_sound(
        length=all(type(count) is int for count in (samples, frontend.width, frontend.start))
        and 1 <= frontend.width <= samples - frontend.start <= samples <= LIMITS["samples a shot"],
        spacing=0 < contents["dt"] < math.inf and 0 < frontend.step < math.inf and math.isfinite(frontend.cycles),
        front_end=(frontend.offset.shape, frontend.centre.shape) == ((channels,), (2 if frontend.cycles else channels,))
        and frontend.axes.shape == (size, size)
        and 0 < channels <= (2 if frontend.cycles else LIMITS["channels"])
        and np.linalg.matrix_rank(frontend.axes) == size,
    )
    return frontend


def sound_calibration(contents: State) -> Calibration:
    found = Calibration(
        states=tuple(contents["states"]),
        dt=contents["dt"],
        time_unit=contents["time_unit"],
        samples=contents["samples"],
        frontend=sound_frontend(contents),
        ends=contents["ends"],
        readout_index=contents["readout_index"],
        guard=contents["guard"] and Guard(**contents["guard"]),
        seen=SeenShots(contents["seen"]),
        reference=contents["reference"],
        provenance=Provenance(**contents["provenance"]),
        notes=contents["notes"],
        origin=Origin(contents["origin"]["qubit"], tuple(contents["origin"]["setting"])),
        acquisition=Acquisition().stating(contents["acquisition"]),
    )
    means = found.reference.get("state_means")
    shape = len(found.states), len(found.frontend.ends(found.samples)), found.frontend.components
    require_sound(
        readout_time=isinstance(found.readout_index, int) and 0 <= found.readout_index < len(found.ends),
        states=all(isinstance(name, str) for name in found.states) and len(set(found.states)) == shape[0] > 1,
        notes=isinstance(found.notes, dict) and isinstance(found.time_unit, str) and found.seen.is_sound(),
        guard=not found.guard or found.guard.centre.shape == (found.samples, found.channels),
        reference=means is None or (means.shape == shape and found.reference["spread"][0] > 0),
    )
    return found


def sound_odds(contents: State) -> OddsCurve | None:
    if contents["odds"] is None:
        return None
    curve = OddsCurve.from_arrays(contents["odds"])
    require_sound(odds=curve.fits(len(contents["states"])))
    return curve


def migrated(contents: State, version: int) -> State:
    steps = (
        _from_version_1,
        _from_version_2,
        _from_version_3,
        _from_version_4,
        _from_version_5,
        _from_version_6,
        _from_version_7,
    )
    for step in steps[version - 1 :]:
        contents = step(contents)
    return contents


def _from_version_1(contents: State) -> State:
    """It held only reservoirs, with no guard. A wide one follows from the spread of its training shots."""
    frontend = sound_frontend(contents)
    samples = contents["samples"]
    reference = contents["reference"]
    require_sound(reference=reference["power"][0] > 0 and 0 <= reference["error"][0] <= 1)
    centre = np.tile(frontend.offset + (0 if frontend.cycles else frontend.centre), (samples, 1))
    rms = reference["spread"][0] * frontend.width**0.5 / np.linalg.svd(frontend.axes)[1].min()
    return contents | {
        "kind": "reservoir",
        "ends": frontend.ends(samples),
        "seen": SeenShots.none().table,
        "solver": None,
        "guard": {"centre": centre, "reach": np.full(samples, _WIDE_REACH * rms), "repeats": centre.size},
    }


def _from_version_2(contents: State) -> State:
    """It counted a method's shots in its notes alone, and kept neither stated tones nor a network's own solver."""
    if contents["kind"] == FEEDLINE:
        qubits = {number: _from_version_2(qubit) for number, qubit in contents["qubits"].items()}
        return contents | {"qubits": qubits, "tones": None}
    notes = contents["notes"]
    provenance = Provenance(
        train_shots=notes.get("train_shots", 0),
        design_shots=notes.get("design_shots", 0) + notes.get("validation_shots", 0),
        twin_shots=notes.get("twin_shots", 0),
    )
    added: State = {"provenance": asdict(provenance)}
    if contents["kind"] == "reservoir":
        added["integration"] = {"dt": None, "solver": {}}
    return contents | added


def _from_version_3(contents: State) -> State:
    """It had no odds and no origin."""
    return _added_to_calibrations(contents, {"odds": None, "origin": asdict(Origin())})


def _within(contents: State, migrate: Callable[[State], State]) -> State:
    """With each part migrated. A method may stand at any depth, in a feedline or in a user's method."""
    parts = (key for key, value in contents.items() if isinstance(value, dict) and key != "notes")
    return contents | {key: migrate(contents[key]) for key in parts}


def _added_to_calibrations(contents: State, added: State) -> State:
    updated = _within(contents, partial(_added_to_calibrations, added=added))
    is_calibration = "provenance" in contents and "frontend" in contents
    return updated | added if is_calibration else updated


def _from_version_4(contents: State, states: list[str] | None = None) -> State:
    """Only twins differ. As the base of a user's class, one has no states of its own."""
    states = (contents.get("calibration") or contents).get("states", states) if "kind" in contents else states
    updated = _within(contents, partial(_from_version_4, states=states))
    is_twin = contents.get("kind") == "twin" and "device" in contents
    return updated | _twin_from_version_4(contents["own"], contents["device"], states or []) if is_twin else updated


def _twin_from_version_4(own: State, device: State, states: list[str]) -> State:
    """Its resonator had one pole, its rates were constant, and it had at most one level beyond the states."""
    resonator = device["resonator"]
    log_kappa, *shifts, through_real, through_imag = resonator["shape"]
    response = [log_kappa, _LOG_NO_FILTER, 0, _LOG_NO_RISE, through_real, through_imag, 0, 0, _LOG_NO_RISE, *shifts]
    rates = device["rates"]
    leaked = len(rates) - len(own["rungs"])
    return {
        "binning": {"scale": own["scale"], "pulse": own["pulse"], "components": resonator["components"]},
        "fit_record": {name: own[name] for name in ("counts", "jumps", "exposure")}
        | {
            "rungs": np.append(own["rungs"], [own["rungs"].max() + 1.0] * leaked),
            "unprepared": [_leaked_name_in_version_4(states)] * leaked,
            "thresholds": [],
            "convergence": None,
            "discriminant": None,
            "linear_share": 0.0,
        },
        "model": {
            "chain": {
                "rates": rates,
                "preparation": device["preparation"],
                "timing": np.ones((*rates.shape, len(own["pulse"]) // resonator["components"] + 1)),
            },
            "resonator": {name: resonator[name] for name in ("amounts", "variances", "bins", "components")}
            | {"response": np.array(response)},
            "noise": device["noise"],
        },
    }


def _leaked_name_in_version_4(states: list[str]) -> str:
    for ladder in ("gefh", "GEFH", "0123456789"):
        if set(states) == set(ladder[: len(states)]) and len(states) < len(ladder):
            return ladder[len(states)]
    return "leaked" if "leaked" not in states else "unprepared"


def _from_version_5(contents: State) -> State:
    """It did not say how its shots were taken."""
    return _added_to_calibrations(contents, {"acquisition": {}})


def _from_version_6(contents: State) -> State:
    """Its twins did not keep their doubts. `FitRecord` takes that as not known."""
    return contents


def _from_version_7(contents: State) -> State:
    """It had odds for the readout time alone. A twin's scores are probabilities at any time, so its curve holds."""
    updated = _within(contents, _from_version_7)
    if contents.get("kind") == "twin" and (odds := contents.get("odds")):
        curve = {"gains": np.ones(1), "biases": 0 * odds["slopes"][None], "places": np.zeros(1)}
        updated["odds"] = odds | {"course": curve | {name: odds[name][None] for name in ("slopes", "floors")}}
    return updated
