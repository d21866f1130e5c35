"""From a twin and a request to a pulse: for a slot, or for the shortest slot that reaches an error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from kerr_readout.data.units import format_time
from kerr_readout.design.pulse.ensemble import EMPTY, FINE_STEPS, Ensemble, Trials
from kerr_readout.design.pulse.forecast import Forecast, Predicted, starting_filter
from kerr_readout.design.pulse.request import PulseRequest
from kerr_readout.design.pulse.tuning import DESIGNED, STARTS, Monitor, PulseSearch, tune
from kerr_readout.errors import InputError, SettingError
from kerr_readout.methods.baselines.filters import Filter
from kerr_readout.simulate.system import played_heights
from kerr_readout.twin.budget import can_split
from kerr_readout.twin.driven.fit import MOST_MISFIT, NOTABLE_MISFIT, SetupFit, fit_setup
from kerr_readout.twin.driven.resonator import staying
from kerr_readout.twin.fit_record import is_leaked
from kerr_readout.twin.model import Twin
from kerr_readout.twin.uncertainty import Allowances, Uncertainty

# A square pulse may pass the played photons by this factor before it is lowered. Its edge may be sharper.
_OVERSHOOT = 1.03
_LOWERING_ITERATIONS = 3
_MOST_LENGTHS = 200
_STEPS = 64
# It gets the benefit of the doubt, so that no gain is overstated: this share of the setups must end empty.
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

# A neighbour's tone may leave this much more of the mean traces unexplained, times the linewidth over its distance.
_NEIGHBOURS_MISFIT = 0.3
# A change is recommended if it surely helps, keeps at most this share of the errors, and saves this share of all shots.
_WORTHWHILE_RATIO = 0.8
_WORTHWHILE_SAVING = 2e-4
# A state's photons are remarked on beyond this factor on its own played ones.
_NOTABLE_FILLING = 1.1


def square_pulse(ensemble: Ensemble, samples: int) -> np.ndarray:
    """Of the played pulse's usual height, and the longest that leaves the resonator empty at the slot's end."""
    grid = ensemble.generator.grid
    cells = samples // grid
    lengths = grid * np.unique(np.linspace(0, cells, min(cells, _MOST_LENGTHS) + 1).round())
    height = _height(ensemble)
    drives = height * (lengths[:, None] * _STEPS / samples - np.arange(_STEPS)).clip(0, 1)
    stepper = ensemble.stepper([samples], _STEPS, ensemble.setups).repeated(len(drives))
    in_each_setup = torch.from_numpy(drives).repeat(len(ensemble.setups), 1)
    photons = stepper.run(in_each_setup, staying(ensemble.states, _STEPS)).photons[..., -1].amax(dim=1)
    left = photons.unflatten(0, (-1, len(drives))) / ensemble.played_peaks.amax(dim=1, keepdim=True)
    ends_empty = left.quantile(_FEWEST_EMPTY, dim=0) < EMPTY
    longest = lengths[ends_empty.numpy()].max()
    return height * (np.arange(samples) < longest)


def played_within(ensemble: Ensemble, samples: int) -> np.ndarray:
    """The played pulse, ended soon enough to leave what a design may. It cannot pass its own peak."""
    heights = np.pad(ensemble.seen_pulse, (0, samples))[:samples]
    trials = Trials(ensemble, [samples], FINE_STEPS)
    step = ensemble.generator.grid * math.ceil(samples / ensemble.generator.grid / _MOST_LENGTHS)
    for end in reversed(range(0, len(np.trim_zeros(heights, "b")), step)):
        if trials.loads_of([heights]).left.max() <= 1:
            break
        heights[end:] = 0
    return heights


def _height(ensemble: Ensemble) -> float:
    """A shaped pulse's usual height can be more than the resonator could be held at."""
    height = ensemble.usual_height
    for _ in range(_LOWERING_ITERATIONS):
        held = height * (np.arange(len(ensemble.seen_pulse)) < len(ensemble.played))
        load = float(ensemble.fields(held, [ensemble.fit.best]).photons.max()) / ensemble.played_peak
        if load <= _OVERSHOOT:
            break
        height /= load**0.5
    return height


class Found(NamedTuple):
    """
    Attributes:
        pulses: By family, and the square pulse. The played one is there too if it fits the slot.
        sketches: The quicker designs for other slots, by their samples.
    """

    pulses: dict[str, Forecast]
    sketches: dict[int, Forecast]

    @property
    def reference(self) -> str:
        """What a design has to beat."""
        return min((name for name in (PLAYED, SQUARE) if name in self.pulses), key=lambda name: self.pulses[name].error)

    @property
    def curve(self) -> dict[int, Forecast]:
        """Each slot's design, from the shortest slot to the longest."""
        chosen = {len(self.pulses[DESIGNED].heights): self.pulses[DESIGNED]}
        others = {slot: _best_within(slot, self.sketches | chosen) for slot in self.sketches}
        return dict(sorted((others | chosen).items()))


def for_slot(ensemble: Ensemble, samples: int, monitor: Monitor) -> Found:
    """A slot beyond the curve's last gets that one's pulse."""
    slots = _curve_slots(ensemble)
    if not _is_playable(ensemble, samples):
        raise InputError(
            "The slot is too short for the generator to fill the resonator and empty it again, with its grid and "
            f"bandwidth. Try {ensemble.shown(max(slots[0], len(ensemble.seen_pulse)))}, or give error= in the "
            "place of slot=."
        )
    samples = min(samples, slots[-1])
    others = [slot for slot in slots if abs(slot / samples - 1) > _NEAR]
    tuned = tune(ensemble, [*_in_every_family(samples), *map(_sketch, others)], monitor)
    found = _found(ensemble, samples, tuned, {slot: Forecast(ensemble, tuned[_sketch(slot)]) for slot in others})
    _require_time_to_read(ensemble, samples, found)
    return found


def for_error(ensemble: Ensemble, error: float, monitor: Monitor) -> Found:
    curve = _sketched(ensemble, _curve_slots(ensemble), monitor, _ROUGH_EFFORT)
    enough = next((slot for slot, forecast in curve.items() if forecast.error <= error), None)
    if enough is None:
        least = min(curve.values(), key=lambda forecast: forecast.error)
        twin = ensemble.twin
        is_split = can_split(twin, least.budget, Uncertainty(twin.device_model, twin.fit_record, Allowances()))
        cause = least.budget.largest_cause(is_split).replace("_", " ")
        raise InputError(
            f"No pulse reaches an error of {100 * error:.3g} % with the played photons. The least is about "
            f"{100 * least.error:.2g} %, and most of it is from {cause}. {least.budget.advice(is_split)}"
        )
    # With no time at all, a reader can only guess.
    errors = {0: ensemble.guess_error} | {slot: forecast.error for slot, forecast in curve.items()}
    too_short = max(slot for slot in errors if slot < enough)
    estimate = np.interp(np.log(error), np.log([errors[enough], errors[too_short]]), [enough, too_short])
    nearby = [slot for slot in _on_grid(ensemble, estimate * np.array(_AROUND_ESTIMATE)) if slot < enough]
    finer = _sketched(ensemble, nearby, monitor)
    samples = next((slot for slot, forecast in finer.items() if forecast.error <= error), enough)
    tuned = tune(ensemble, _in_every_family(samples), monitor)
    # More starts can only help, but the forecast of the sketch is what met the error.
    tuned[_sketch(samples)] = (curve | finer)[samples].heights
    others = {slot: forecast for slot, forecast in curve.items() if abs(slot / samples - 1) > _NEAR}
    return _found(ensemble, samples, tuned, others)


def _sketch(samples: int) -> PulseSearch:
    """A design from one start, which is enough for a curve."""
    return PulseSearch(DESIGNED, samples, starts=1)


def _in_every_family(samples: int) -> list[PulseSearch]:
    return [PulseSearch(family, samples, len(starts)) for family, starts in STARTS.items()]


def _sketched(ensemble: Ensemble, slots: list[int], monitor: Monitor, effort: float = 1.0) -> dict[int, Forecast]:
    tuned = tune(ensemble, list(map(_sketch, slots)), monitor, effort) if slots else {}
    return {slot: Forecast(ensemble, tuned[_sketch(slot)]) for slot in slots}


def _is_playable(ensemble: Ensemble, samples: int) -> bool:
    return ensemble.generator.pieces(samples).shape[1] >= _FEWEST_PIECES


def _on_grid(ensemble: Ensemble, slots: np.ndarray) -> list[int]:
    """In order, and only those in which the generator can shape a pulse."""
    grid = ensemble.generator.grid
    whole = np.unique(grid * (slots / grid).round().astype(int)).tolist()
    return [slot for slot in whole if _is_playable(ensemble, slot)]


def _curve_slots(ensemble: Ensemble) -> list[int]:
    if not (slots := _on_grid(ensemble, len(ensemble.seen_pulse) * np.array(_CURVE))):
        raise InputError(
            "The generator's bandwidth and grid allow no shaped pulse, even in twice the record's length. "
            "Check them, and their units."
        )
    return slots


def _found(
    ensemble: Ensemble, samples: int, tuned: dict[PulseSearch, np.ndarray], others: dict[int, Forecast]
) -> Found:
    in_slot = {search: Forecast(ensemble, heights) for search, heights in tuned.items() if search.samples == samples}
    pulses = {search.family: in_slot[search] for search in _in_every_family(samples)}
    # Two-step pulses and CLEAR are among the shapes that a design may take.
    pulses[DESIGNED] = min(in_slot.values(), key=lambda forecast: forecast.error)
    pulses[SQUARE] = Forecast(ensemble, square_pulse(ensemble, samples))
    if len(ensemble.played) <= min(samples, len(ensemble.seen_pulse)):
        played = Forecast(ensemble, np.pad(ensemble.played, (0, samples - len(ensemble.played))))
        if played.photons[:, -1].max() < EMPTY:
            pulses[PLAYED] = played
    return Found(pulses, others)


def _best_within(slot: int, designs: dict[int, Forecast]) -> Forecast:
    """A sketch can end in a poor optimum, and a slot can always hold a shorter one's pulse."""
    return min((own for samples, own in designs.items() if samples <= slot), key=lambda forecast: forecast.error)


def _require_time_to_read(ensemble: Ensemble, samples: int, found: Found) -> None:
    """A faint enough pulse always leaves the resonator empty, so a slot is too short if its best is nearer a guess."""
    least_error = min(design.error for design in found.curve.values())
    if least_error > _NEARLY_A_GUESS * ensemble.guess_error:
        raise InputError(
            "No pulse tells the states apart with the played photons and the generator's amplitude: in any slot, the "
            f"best would misread {100 * least_error:.0f} % of the shots. An amplitude is in the unit of played."
        )
    most_error = (least_error + ensemble.guess_error) / 2
    if (error := found.pulses[DESIGNED].error) <= most_error:
        return
    suggested_error = min(_SUGGESTED_FACTOR * least_error, most_error)
    long_enough = next(slot for slot, design in found.curve.items() if design.error <= suggested_error)
    ringing = ensemble.twin.frontend.width / ensemble.fit.best.resonator.kappa
    raise InputError(
        f"A slot of {ensemble.shown(samples)} is too short to fill the resonator, read it and empty it again: 1/κ is "
        f"{ensemble.shown(round(ringing))}, and the best such pulse would misread {100 * error:.0f} % of the "
        f"shots. Try {ensemble.shown(long_enough)}, or give error= in the place of slot=."
    )


class TriedPulse(NamedTuple):
    """
    Attributes:
        heights: One for each sample of the slot, in the played pulse's unit.
        error: That the twin expects of a reader at the Bayes limit.
        ratio: Of that to the reference's.
        photons: Of each state along the pulse, over the played peak: (states, steps).
    """

    heights: np.ndarray
    error: Predicted
    ratio: Predicted
    photons: np.ndarray


class SlotErrors(NamedTuple):
    slot: float
    designed: Predicted
    square: Predicted


@dataclass(frozen=True, eq=False)
class PulseDesign:
    """Times are in `time_unit`. Errors are forecasts for a reader at the Bayes limit, with 95 % intervals.

    Attributes:
        heights: The designed pulse, with one height for each `dt` of the slot, in the played pulse's unit.
        played: The calibration pulse, likewise.
        played_photons: Its photons along the record, as in `TriedPulse`.
        pulses: What was tried in the slot: `designed`, `two_step`, `clear`, `square`, and `played` if that fits.
        reference: The better of the last two.
        curve: The errors in shorter and longer slots.
        filter: Starting weights for shots of the designed pulse.
        remarks: What the user should know before playing it.
    """

    heights: np.ndarray
    dt: float
    time_unit: str
    states: tuple[str, ...]
    played: np.ndarray
    played_photons: np.ndarray
    pulses: dict[str, TriedPulse]
    reference: str
    curve: list[SlotErrors]
    filter: Filter
    remarks: list[str]

    @property
    def slot(self) -> float:
        return len(self.heights) * self.dt

    @property
    def error(self) -> Predicted:
        return self.pulses[DESIGNED].error

    @property
    def ratio(self) -> Predicted:
        """Of the designed pulse's errors to the reference's."""
        return self.pulses[DESIGNED].ratio

    @property
    def is_recommended(self) -> bool:
        """False where there is little to gain over the reference."""
        saving = self.pulses[self.reference].error.value - self.error.value
        return self.ratio.value <= _WORTHWHILE_RATIO and self.ratio.high < 1 and saving >= _WORTHWHILE_SAVING


def design_for(twin: Twin, request: PulseRequest, to_neighbour: float | None, monitor: Monitor) -> PulseDesign:
    """On a feedline, `to_neighbour` is the distance to the nearest other tone, in cycles a sample."""
    played = played_heights(request.played, twin)
    generator = request.generator(twin, played, usual_bandwidth=to_neighbour)
    samples = request.slot_samples(twin)
    error = request.wanted_error(twin)
    if doubts := twin.fit_record.doubts:
        raise InputError(f"The twin is in doubt, so it cannot tell what another pulse would do: {doubts[0]}.")

    unit = abs(played).max()
    fit = fit_setup(twin, played / unit)
    _require_match(twin, fit, to_neighbour)
    has_leaks = bool(is_leaked(twin.device_model, twin.fit_record.rungs).any())
    is_cautious = has_leaks if request.cautious is None else request.cautious
    ensemble = Ensemble(twin, fit, fit.mirrored(played / unit), generator, is_cautious)
    found = for_error(ensemble, error, monitor) if error else for_slot(ensemble, samples, monitor)
    reference = found.pulses[found.reference]
    # Only a bandwidth that the user stated forbids the sharp edges of today's pulse.
    can_keep_played = request.bandwidth is None and generator.amplitude >= 1
    shaped = found.pulses[DESIGNED]
    if can_keep_played and shaped.over(reference).low > 1:
        kept = Forecast(ensemble, played_within(ensemble, len(shaped.heights)))
        if kept.error < shaped.error:
            found.pulses[DESIGNED] = kept

    pulses = {
        name: TriedPulse(unit * fit.mirrored(each.heights), each.interval, each.over(reference), each.photons)
        for name, each in found.pulses.items()
    }
    heights = pulses[DESIGNED].heights
    squares = {slot: Forecast(ensemble, square_pulse(ensemble, slot)) for slot in found.sketches}
    squares[len(heights)] = found.pulses[SQUARE]
    return PulseDesign(
        heights=np.pad(heights, (0, max(0, samples - len(heights)))),
        dt=twin.dt,
        time_unit=twin.time_unit,
        states=twin.states,
        played=unit * fit.mirrored(ensemble.seen_pulse),
        played_photons=Forecast(ensemble, ensemble.seen_pulse).photons,
        pulses=pulses,
        reference=found.reference,
        curve=[SlotErrors(slot * twin.dt, each.interval, squares[slot].interval) for slot, each in found.curve.items()],
        filter=starting_filter(found.pulses[DESIGNED]),
        remarks=list(_remarks(ensemble, found, is_shaped=found.pulses[DESIGNED] is shaped)),
    )


def _require_match(twin: Twin, fit: SetupFit, to_neighbour: float | None) -> None:
    allowed, cause = MOST_MISFIT, "the device has an effect that a design lacks"
    if to_neighbour:
        linewidth = fit.best.resonator.kappa / twin.frontend.width / math.tau
        allowed += _NEIGHBOURS_MISFIT * linewidth / to_neighbour
        cause = f"a neighbour's tone is too close, or {cause}"
    if not fit.misfit <= allowed:
        raise SettingError(
            "played",
            f"does not match the twin's shots: no resonator gives their mean traces under it, and {fit.misfit:.0%} of "
            "the states' distance is left over. Give the pulse that those shots had, with a height every "
            f"{format_time(twin.dt, twin.time_unit)}. If this is it, {cause}.",
        )


def _remarks(ensemble: Ensemble, found: Found, is_shaped: bool) -> Iterator[str]:
    twin = ensemble.twin
    fit = ensemble.fit
    if twin.fit_record.doubts is None:
        yield "This twin was stored without the result of its check-up. Fit it again to have it checked."
    if not is_shaped:
        yield "No shaped pulse reads as well as the played one, so the design is that one, ended in time for the slot."
    if fit.misfit > NOTABLE_MISFIT:
        yield (
            f"The fitted resonator leaves {fit.misfit:.0%} of the states' distance unexplained, so the design keeps "
            "a wider margin. A feedline's neighbour can cause that. Check that you gave exactly the played pulse."
        )
    if ensemble.generator.is_complex and not fit.shows_mirror:
        yield (
            "The shots cannot show the sign of the generator's Q, which is taken to be the record's. If it is not, "
            "this pulse can overfill the resonator. Try it and its conjugate at half the height, and keep the one "
            "whose signal is gone at the slot's end."
        )
    own_peaks = ensemble.played_peaks[0].numpy() / ensemble.played_peak
    factors = found.pulses[DESIGNED].photons.max(axis=1) / own_peaks
    if factors.max() > _NOTABLE_FILLING:
        yield (
            f"State {twin.states[factors.argmax()]} gets {factors.max():.1f} times its own played photons, though no "
            "more than the fullest state had. Check that no state leaks there, or design with cautious=true."
        )
