"""From a twin and a request to a pulse, with what is expected of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kerr_readout.data.units import format_time
from kerr_readout.design.pulse.ensemble import Ensemble
from kerr_readout.design.pulse.forecast import Forecast, Predicted, starting_filter
from kerr_readout.design.pulse.request import PulseRequest
from kerr_readout.design.pulse.search import Found, for_error, for_slot, played_within
from kerr_readout.design.pulse.tuning import DESIGNED, Monitor
from kerr_readout.errors import InputError, SettingError
from kerr_readout.methods.baselines.filters import Filter
from kerr_readout.simulate.pulse import played_heights
from kerr_readout.twin.driven.fit import MOST_MISFIT, NOTABLE_MISFIT, CircuitFit, fit_circuit
from kerr_readout.twin.fit_record import is_leaked
from kerr_readout.twin.model import Twin

# A neighbour's tone may leave this much more of the mean traces unexplained, times the linewidth over its distance.
_NEIGHBOURS_MISFIT = 0.3
# A change is recommended if it surely helps, keeps at most this share of the errors, and saves this share of all shots.
_WORTHWHILE_RATIO = 0.8
_WORTHWHILE_SAVING = 2e-4
# A state's photons are remarked on beyond this factor on its own played ones.
_NOTABLE_FILLING = 1.1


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
    fit = fit_circuit(twin, played / unit)
    _require_match(twin, fit, to_neighbour)
    has_leaks = bool(is_leaked(twin.device_model, twin.fit_record.rungs).any())
    is_cautious = has_leaks if request.cautious is None else request.cautious
    bench = Ensemble(twin, fit, fit.mirrored(played / unit), generator, is_cautious)
    found = for_error(bench, error, monitor) if error else for_slot(bench, samples, monitor)
    reference = found.pulses[found.reference]
    # Only a bandwidth that the user stated forbids the sharp edges of today's pulse.
    can_keep_played = request.bandwidth is None and generator.amplitude >= 1
    shaped = found.pulses[DESIGNED]
    if can_keep_played and shaped.over(reference).low > 1:
        kept = Forecast(bench, played_within(bench, len(shaped.heights)))
        if kept.error < shaped.error:
            found = found.with_design(kept)

    pulses = {
        name: TriedPulse(unit * fit.mirrored(each.heights), each.interval, each.over(reference), each.photons)
        for name, each in found.pulses.items()
    }
    heights = pulses[DESIGNED].heights
    return PulseDesign(
        heights=np.pad(heights, (0, max(0, samples - len(heights)))),
        dt=twin.dt,
        time_unit=twin.time_unit,
        states=twin.states,
        played=unit * fit.mirrored(bench.seen_pulse),
        played_photons=Forecast(bench, bench.seen_pulse).photons,
        pulses=pulses,
        reference=found.reference,
        curve=[
            SlotErrors(each.samples * twin.dt, each.designed.interval, each.square.interval) for each in found.curve
        ],
        filter=starting_filter(found.pulses[DESIGNED]),
        remarks=list(_remarks(bench, found, is_shaped=found.pulses[DESIGNED] is shaped)),
    )


def _require_match(twin: Twin, fit: CircuitFit, to_neighbour: float | None) -> None:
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


def _remarks(bench: Ensemble, found: Found, is_shaped: bool) -> Iterator[str]:
    twin = bench.twin
    fit = bench.fit
    if twin.fit_record.doubts is None:
        yield "This twin was stored without the result of its check-up. Fit it again to have it checked."
    if not is_shaped:
        yield "No shaped pulse reads as well as the played one, so the design is that one, ended in time for the slot."
    if fit.misfit > NOTABLE_MISFIT:
        yield (
            f"The fitted resonator leaves {fit.misfit:.0%} of the states' distance unexplained, so the design keeps "
            "a wider margin. A feedline's neighbour can cause that. Check that you gave exactly the played pulse."
        )
    if bench.generator.is_complex and not fit.shows_mirror:
        yield (
            "The shots cannot show the sign of the generator's Q, which is taken to be the record's. If it is not, "
            "this pulse can overfill the resonator. Try it and its conjugate at half the height, and keep the one "
            "whose signal is gone at the slot's end."
        )
    own_peaks = bench.played_peaks[0].numpy() / bench.played_peak
    factors = found.pulses[DESIGNED].photons.max(axis=1) / own_peaks
    if factors.max() > _NOTABLE_FILLING:
        yield (
            f"State {twin.states[factors.argmax()]} gets {factors.max():.1f} times its own played photons, though no "
            "more than the fullest state had. Check that no state leaks there, or design with cautious=true."
        )
