"""Designing one qubit's pulse: for a slot, or for the shortest slot that reaches an error."""

import math
from typing import NamedTuple

import numpy as np
import torch

from kerr_readout.design.pulse.ensemble import EMPTY, FINE_STEPS, Ensemble, Trials
from kerr_readout.design.pulse.forecast import Forecast
from kerr_readout.design.pulse.tuning import DESIGNED, STARTS, Family, Monitor, tune
from kerr_readout.errors import InputError
from kerr_readout.twin.budget import can_split
from kerr_readout.twin.driven.resonator import staying
from kerr_readout.twin.uncertainty import Allowances, Uncertainty

# A square pulse may pass the played photons by this factor before it is lowered. Its edge may be sharper.
_OVERSHOOT = 1.03
_LOWERING_ROUNDS = 3
_MOST_LENGTHS = 200
_STEPS = 64
# It gets the benefit of the doubt, so that no gain is overstated: this share of the circuits must end empty.
_FEWEST_EMPTY = 0.25

SQUARE = "square"
PLAYED = "played"
# The slots of the curve, as shares of the twin's record. It says nothing of longer times than the last.
_CURVE = (0.2, 0.3, 0.45, 0.67, 1.0, 1.4, 2.0)
# A slot of the curve within this share of the chosen one is left out.
_NEAR = 0.1
# For a wanted error, a rough curve estimates the slot, and these shares of it are tried. The curve bends below a chord.
_ROUGH_EFFORT = 0.5
_AROUND_ESTIMATE = (0.87, 0.92, 0.96, 1.0, 1.04)
_FEWEST_PIECES = 3
# With more than this share of a guess's errors, a pulse reads nothing.
_NEARLY_A_GUESS = 0.9
# The slot that a refusal suggests has at most this factor on the curve's least error.
_SUGGESTED_FACTOR = 2


def square_pulse(bench: Ensemble, samples: int) -> np.ndarray:
    """Of the played pulse's usual height, and the longest that leaves the resonator empty at the slot's end."""
    grid = bench.generator.grid
    cells = samples // grid
    lengths = grid * np.unique(np.linspace(0, cells, min(cells, _MOST_LENGTHS) + 1).round())
    height = _height(bench)
    drives = height * (lengths[:, None] * _STEPS / samples - np.arange(_STEPS)).clip(0, 1)
    stepper = bench.stepper([samples], _STEPS, bench.circuits).repeated(len(drives))
    in_each_circuit = torch.from_numpy(drives).repeat(len(bench.circuits), 1)
    photons = stepper.run(in_each_circuit, staying(bench.states, _STEPS)).photons[..., -1].amax(dim=1)
    left = photons.unflatten(0, (-1, len(drives))) / bench.played_peaks.amax(dim=1, keepdim=True)
    ends_empty = left.quantile(_FEWEST_EMPTY, dim=0) < EMPTY
    longest = lengths[ends_empty.numpy()].max()
    return height * (np.arange(samples) < longest)


def played_within(bench: Ensemble, samples: int) -> np.ndarray:
    """The played pulse, ended soon enough to leave what a design may. It cannot pass its own peak."""
    heights = np.pad(bench.seen_pulse, (0, samples))[:samples]
    trials = Trials(bench, [samples], FINE_STEPS)
    step = bench.generator.grid * math.ceil(samples / bench.generator.grid / _MOST_LENGTHS)
    for end in reversed(range(0, len(np.trim_zeros(heights, "b")), step)):
        if trials.loads_of([heights]).left.max() <= 1:
            break
        heights[end:] = 0
    return heights


def _height(bench: Ensemble) -> float:
    """A shaped pulse's usual height can be more than the resonator could be held at."""
    height = bench.usual_height
    for _ in range(_LOWERING_ROUNDS):
        held = height * (np.arange(len(bench.seen_pulse)) < len(bench.played))
        load = float(bench.fields(held, [bench.fit.best]).photons.max()) / bench.played_peak
        if load <= _OVERSHOOT:
            break
        height /= load**0.5
    return height


class CurvePoint(NamedTuple):
    samples: int
    designed: Forecast
    square: Forecast


class Found(NamedTuple):
    """
    Attributes:
        pulses: By family, and the square pulse. The played one is there too if it fits the slot.
        curve: From the shortest slot to the longest.
    """

    pulses: dict[str, Forecast]
    curve: list[CurvePoint]

    @property
    def reference(self) -> str:
        """What a design has to beat."""
        return min((name for name in (PLAYED, SQUARE) if name in self.pulses), key=lambda name: self.pulses[name].error)

    def with_design(self, design: Forecast) -> "Found":
        """In the place of the chosen slot's, and of any longer slot's that reads worse."""
        curve = [
            point._replace(designed=design)
            if point.samples >= len(design.heights) and design.error < point.designed.error
            else point
            for point in self.curve
        ]
        return Found(self.pulses | {DESIGNED: design}, curve)


def for_slot(bench: Ensemble, samples: int, monitor: Monitor) -> Found:
    """A slot beyond the curve's last gets that one's pulse."""
    slots = _curve_slots(bench)
    if not _is_playable(bench, samples):
        raise InputError(
            "The slot is too short for the generator to fill the resonator and empty it again, with its grid and "
            f"bandwidth. Try {bench.shown(max(slots[0], len(bench.seen_pulse)))}, or give error= in the place of slot=."
        )
    samples = min(samples, slots[-1])
    others = [slot for slot in slots if abs(slot / samples - 1) > _NEAR]
    tuned = tune(bench, [*_in_every_family(samples), *map(_sketch, others)], monitor)
    found = _found(bench, samples, tuned, {slot: Forecast(bench, tuned[_sketch(slot)]) for slot in others})
    _require_time_to_read(bench, samples, found)
    return found


def for_error(bench: Ensemble, error: float, monitor: Monitor) -> Found:
    curve = _sketched(bench, _curve_slots(bench), monitor, _ROUGH_EFFORT)
    enough = next((slot for slot, forecast in curve.items() if forecast.error <= error), None)
    if enough is None:
        least = min(curve.values(), key=lambda forecast: forecast.error)
        twin = bench.twin
        is_split = can_split(twin, least.budget, Uncertainty(twin.device_model, twin.fit_record, Allowances()))
        cause = least.budget.largest_cause(is_split).replace("_", " ")
        raise InputError(
            f"No pulse reaches an error of {100 * error:.3g} % with the played photons. The least is about "
            f"{100 * least.error:.2g} %, and most of it is from {cause}. {least.budget.advice(is_split)}"
        )
    # With no time at all, a reader can only guess.
    errors = {0: bench.guess_error} | {slot: forecast.error for slot, forecast in curve.items()}
    too_short = max(slot for slot in errors if slot < enough)
    estimate = np.interp(np.log(error), np.log([errors[enough], errors[too_short]]), [enough, too_short])
    nearby = [slot for slot in _on_grid(bench, estimate * np.array(_AROUND_ESTIMATE)) if slot < enough]
    finer = _sketched(bench, nearby, monitor)
    samples = next((slot for slot, forecast in finer.items() if forecast.error <= error), enough)
    tuned = tune(bench, _in_every_family(samples), monitor)
    # More starts can only help, but the forecast of the sketch is what met the error.
    tuned[_sketch(samples)] = (curve | finer)[samples].heights
    others = {slot: forecast for slot, forecast in curve.items() if abs(slot / samples - 1) > _NEAR}
    return _found(bench, samples, tuned, others)


def _sketch(samples: int) -> Family:
    """A design from one start, which is enough for a curve."""
    return Family(DESIGNED, samples, starts=1)


def _in_every_family(samples: int) -> list[Family]:
    return [Family(family, samples, len(starts)) for family, starts in STARTS.items()]


def _sketched(bench: Ensemble, slots: list[int], monitor: Monitor, effort: float = 1.0) -> dict[int, Forecast]:
    tuned = tune(bench, list(map(_sketch, slots)), monitor, effort) if slots else {}
    return {slot: Forecast(bench, tuned[_sketch(slot)]) for slot in slots}


def _is_playable(bench: Ensemble, samples: int) -> bool:
    return bench.generator.pieces(samples).shape[1] >= _FEWEST_PIECES


def _on_grid(bench: Ensemble, slots: np.ndarray) -> list[int]:
    """In order, and only those in which the generator can shape a pulse."""
    grid = bench.generator.grid
    whole = np.unique(grid * (slots / grid).round().astype(int)).tolist()
    return [slot for slot in whole if _is_playable(bench, slot)]


def _curve_slots(bench: Ensemble) -> list[int]:
    if not (slots := _on_grid(bench, len(bench.seen_pulse) * np.array(_CURVE))):
        raise InputError(
            "The generator's bandwidth and grid allow no shaped pulse, even in twice the record's length. "
            "Check them, and their units."
        )
    return slots


def _found(bench: Ensemble, samples: int, tuned: dict[Family, np.ndarray], others: dict[int, Forecast]) -> Found:
    in_slot = {entry: Forecast(bench, heights) for entry, heights in tuned.items() if entry.samples == samples}
    pulses = {entry.family: in_slot[entry] for entry in _in_every_family(samples)}
    # Two-step pulses and CLEAR are among the shapes that a design may take.
    pulses[DESIGNED] = min(in_slot.values(), key=lambda forecast: forecast.error)
    pulses[SQUARE] = Forecast(bench, square_pulse(bench, samples))
    if len(bench.played) <= min(samples, len(bench.seen_pulse)):
        played = Forecast(bench, np.pad(bench.played, (0, samples - len(bench.played))))
        if played.photons[:, -1].max() < EMPTY:
            pulses[PLAYED] = played
    designs = others | {samples: pulses[DESIGNED]}
    curve = [
        CurvePoint(slot, _best_within(slot, designs), Forecast(bench, square_pulse(bench, slot))) for slot in others
    ]
    curve.append(CurvePoint(samples, pulses[DESIGNED], pulses[SQUARE]))
    return Found(pulses, sorted(curve, key=lambda point: point.samples))


def _best_within(slot: int, designs: dict[int, Forecast]) -> Forecast:
    """A sketch can end in a poor optimum, and a slot can always hold a shorter one's pulse."""
    return min((own for samples, own in designs.items() if samples <= slot), key=lambda forecast: forecast.error)


def _require_time_to_read(bench: Ensemble, samples: int, found: Found) -> None:
    """A faint enough pulse always leaves the resonator empty, so a slot is too short if its best is nearer a guess."""
    least_error = min(point.designed.error for point in found.curve)
    if least_error > _NEARLY_A_GUESS * bench.guess_error:
        raise InputError(
            "No pulse tells the states apart with the played photons and the generator's amplitude: in any slot, the "
            f"best would misread {100 * least_error:.0f} % of the shots. An amplitude is in the unit of played."
        )
    most_error = (least_error + bench.guess_error) / 2
    if (error := found.pulses[DESIGNED].error) <= most_error:
        return
    suggested_error = min(_SUGGESTED_FACTOR * least_error, most_error)
    long_enough = next(point for point in found.curve if point.designed.error <= suggested_error)
    ringing = bench.twin.frontend.width / bench.fit.best.resonator.kappa
    raise InputError(
        f"A slot of {bench.shown(samples)} is too short to fill the resonator, read it and empty it again: 1/κ is "
        f"{bench.shown(round(ringing))}, and the best such pulse would misread {100 * error:.0f} % of the "
        f"shots. Try {bench.shown(long_enough.samples)}, or give error= in the place of slot=."
    )
