"""Building a calibration from a file that may be damaged."""

import math

import numpy as np

from kerr_readout.classifier.calibration import Calibration, Origin, Provenance
from kerr_readout.classifier.contract import State
from kerr_readout.classifier.frontend import Frontend
from kerr_readout.classifier.guard import Guard
from kerr_readout.classifier.odds import OddsCurve
from kerr_readout.limits import LIMITS
from kerr_readout.records.acquisition import Acquisition
from kerr_readout.records.copies import SeenShots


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
