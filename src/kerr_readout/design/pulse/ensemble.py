"""Playing several pulses at once in every fitted setup, with gradients, and holding their photons to the limits."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kerr_readout.data.units import format_time
from kerr_readout.design.pulse.request import Generator, usual_height
from kerr_readout.simulate.system import Pulse
from kerr_readout.twin.driven.fit import NOTABLE_MISFIT, Alternatives, SetupFit
from kerr_readout.twin.driven.resonator import Fields, FieldStep, staying
from kerr_readout.twin.driven.setup import Setup
from kerr_readout.twin.fit_record import is_leaked
from kerr_readout.twin.model import Twin
from kerr_readout.twin.paths import Paths
from kerr_readout.twin.resonator import NO_RISE
from kerr_readout.twin.uncertainty import Allowances

# A finished pulse is checked in so many steps.
FINE_STEPS = 384
# What counts as empty, as a share of the played peak.
EMPTY = 0.01

# A shot that jumps overshoots under any pulse. Its photons may pass those of such a played shot by this factor.
_SLACK_AFTER_JUMPS = 1.02
# What may be left, over what counts as empty. The less likely a setup is, the more it may leave.
_LEFT_IN_BEST = 0.75
_LEFT_IN_LIKELY = 1.0
_LEFT_NEAR_ECHO = 1.2
_LEFT_IN_UNLIKELY = 1.4
# What a setup leaves unexplained can bias its κ. Where that is notable, all of those are lowered by this factor.
_LEFT_IF_ROUGH = 0.8
# Tuning keeps to those only nearly, and to lower the whole pulse is a costly remedy.
_LEFT_TOLERANCE = 1.1
# The photons' limit in all but the likeliest setup, over the played peak.
_PEAK_IN_OTHERS = 1.005
# A wrong setup is furthest off as it fills. So the photons' limit starts this much lower, and recovers at κ/2.
_ROOM_AT_START = 0.07
_STEPS_BETWEEN_JUMPS = 8
# A jump that is rarer within a record is left out, unless all are.
_LEAST_CHANCE = 2e-3
# In a nonlinear resonator a pulse needs several lowerings, and each goes this factor further so that they end.
_MOST_LOWERINGS = 50
_FURTHER = 1.001


def in_steps(heights: np.ndarray, steps: int) -> np.ndarray:
    """The pulse's mean in each of so many equal steps."""
    return Pulse(heights, 1.0).step_means(len(heights) / steps)[:steps]


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Heights are in units of the played pulse's peak, and with the sign of Q that the setups take.

    Attributes:
        is_cautious: Whether each state must stay within its own played photons, which may rise and fall only once.
    """

    twin: Twin
    fit: SetupFit
    played: np.ndarray
    generator: Generator
    is_cautious: bool

    @property
    def states(self) -> int:
        return len(self.twin.states)

    @property
    def guess_error(self) -> float:
        return 1 - 1 / self.states

    @cached_property
    def alternatives(self) -> Alternatives:
        return Alternatives(self.fit)

    @property
    def setups(self) -> list[Setup]:
        """The likeliest first."""
        return [self.fit.best, *self.alternatives.draws]

    def shown(self, samples: int) -> str:
        return format_time(samples * self.twin.dt, self.twin.time_unit)

    def in_bins(self, samples: float) -> float:
        return samples / self.twin.frontend.width

    def bins_for(self, samples: int) -> int:
        """Of a record that starts as the twin's does, and ends with the slot."""
        return max(1, math.ceil(self.fit.best.line.delay + self.in_bins(samples)))

    def stepper(self, slots: list[int], steps: int, setups: list[Setup]) -> FieldStep:
        """A case for each setup in each slot."""
        return FieldStep.joined(
            [each.resonator.stepper(self.in_bins(slot / steps)) for slot in slots for each in setups]
        )

    def fields(self, heights: np.ndarray, setups: list[Setup], courses: np.ndarray | None = None) -> Fields:
        """In `FINE_STEPS`, with a case for each setup. Without `courses`, each state stays as it is."""
        drives = torch.from_numpy(in_steps(heights, FINE_STEPS)).expand(len(setups), -1)
        stepper = self.stepper([len(heights)], FINE_STEPS, setups)
        return stepper.run(drives, staying(self.states, FINE_STEPS) if courses is None else courses)

    def whitened(self, emitted: np.ndarray, setup: Setup, samples: int) -> Tensor:
        """What fields of the filter over a slot, (…, steps), add to a whitened shot: (…, values)."""
        model = self.twin.device_model
        bins = self.bins_for(samples)
        step = self.in_bins(samples / emitted.shape[-1])
        values = setup.measured_part(emitted, step, bins, model.resonator.components)
        return torch.from_numpy(values @ model.noise.over(bins, model.resonator.components).whitener)

    @property
    def usual_height(self) -> float:
        return usual_height(self.played)

    @cached_property
    def seen_pulse(self) -> np.ndarray:
        """The played pulse, cut or filled up to the end of the twin's record."""
        bins = self.twin.device_model.chain.bins - self.fit.best.line.delay
        samples = max(1, round(bins * self.twin.frontend.width))
        return np.pad(self.played, (0, samples))[:samples]

    @cached_property
    def played_peaks(self) -> Tensor:
        """Of the photons in each setup and state."""
        return self.fields(self.seen_pulse, self.setups).photons.amax(dim=2)

    @property
    def played_peak(self) -> float:
        """Of the fullest state, in the likeliest setup."""
        return float(self.played_peaks[0].max())


class Jumps(NamedTuple):
    """Paths with one jump: each state's likeliest ordinary one and its likeliest leak, at each of several times.

    Attributes:
        courses: (paths, steps).
        chances: Of each path, for each slot and prepared state: (slots, states, paths).
    """

    courses: np.ndarray
    chances: Tensor

    @classmethod
    def of(cls, ensemble: Ensemble, slots: list[int], steps: int) -> "Jumps":
        model = ensemble.twin.device_model
        is_leak = is_leaked(model, ensemble.twin.fit_record.rungs)
        lengths = np.array([ensemble.in_bins(slot) for slot in slots])
        # A leak may come at a threshold, and is then no rarer in a short slot. As the photons fall it goes unseen.
        leaking = Allowances().unseen * lengths.clip(min=model.chain.bins)
        exposures = np.where(is_leak, leaking[:, None], lengths[:, None])
        courses = []
        chances = []
        least_rate = min(_LEAST_CHANCE / model.chain.bins, model.chain.rates[: ensemble.states].max())
        for state in range(ensemble.states):
            for rates in model.chain.rates[state] * ~is_leak, model.chain.rates[state] * is_leak:
                if rates.sum() < least_rate:
                    continue
                paths = Paths.from_level(state, rates.argmax()[None], steps, steps // _STEPS_BETWEEN_JUMPS)
                chance = np.zeros((len(slots), ensemble.states, len(paths.spans)))
                chance[:, state] = np.outer(-np.expm1(-exposures @ rates), paths.spans / steps)
                courses.append(paths.course)
                chances.append(chance)
        return cls(np.concatenate(courses), torch.from_numpy(np.concatenate(chances, axis=2)))


class Responses(NamedTuple):
    """The fields without a jump in every setup, (pulses, setups, states, steps), and with one in the likeliest."""

    staying: Fields
    jumping: Fields


class Loads(NamedTuple):
    """Photons over those allowed. The first axis is the pulse's.

    Attributes:
        staying: Without a jump, in each setup and state, at each step.
        jumping: On each path with a jump, at each step.
        left: At the slot's end, in each setup and state: without a jump, or on average over all the state's shots
            if that is more. Jumps add what they do in the likeliest setup.
    """

    staying: Tensor
    jumping: Tensor
    left: Tensor


class _Suspect(NamedTuple):
    """A setup in which the limits must hold, and what it may leave."""

    setup: Setup
    left: float


def _suspects(ensemble: Ensemble) -> list[_Suspect]:
    """The likeliest first."""
    best, others = ensemble.fit.best, ensemble.alternatives
    plain, echoing = ([each for each in others.draws if bool(each.line.echo) == has] for has in (False, True))
    # A pulse is tuned to cancel an echo that stands out, which a slightly different one undoes. If none does,
    # rivals stand for the likely ones, and outliers guard only the peak: to empty them too can cost the whole gain.
    in_echoing, in_outliers = (_LEFT_IN_LIKELY, _LEFT_NEAR_ECHO) if best.line.echo else (_LEFT_IN_UNLIKELY, math.inf)
    groups = (
        ([best], _LEFT_IN_BEST),
        (plain + others.rivals, _LEFT_IN_LIKELY),
        (echoing, in_echoing),
        (others.far_rivals, _LEFT_IN_UNLIKELY),
        (others.outliers, in_outliers),
    )
    margin = _LEFT_IF_ROUGH if ensemble.fit.misfit > NOTABLE_MISFIT else 1
    return [_Suspect(setup, margin * left) for setups, left in groups for setup in setups]


class _InAll:
    """Every suspect setup twice: with its lag and its echo behind the resonator, and with them before it."""

    def __init__(self, ensemble: Ensemble, slots: list[int], steps: int) -> None:
        suspects = [each.setup for each in _suspects(ensemble)]
        self.setups = 2 * len(suspects)
        self._stepper = ensemble.stepper(slots, steps, 2 * suspects)
        self._staying = staying(ensemble.states, steps)
        # The part of the lag that the noise shares is the amplifier's, and stays behind.
        behind = ensemble.twin.device_model.resonator.amplifier_time
        lines = [each.line._replace(lag=max(each.line.lag - behind, NO_RISE)) for each in suspects]
        # A line acts alike at all times, so its answer to the first step says all.
        answers = [[line.before_resonator(ensemble.in_bins(slot / steps), steps) for line in lines] for slot in slots]
        self._spectra = torch.fft.fft(torch.tensor(np.array(answers)), 2 * steps)

    def play(self, drives: Tensor) -> Fields:
        steps = drives.shape[1]
        arriving = torch.fft.ifft(self._spectra * torch.fft.fft(drives, 2 * steps)[:, None])[..., :steps]
        cases = torch.cat([drives[:, None].expand_as(arriving), arriving], dim=1).flatten(0, 1)
        return Fields(*(part.unflatten(0, (-1, self.setups)) for part in self._stepper.run(cases, self._staying)))


class Trials:
    """For one pulse in each of these slots, in so many steps."""

    def __init__(self, ensemble: Ensemble, slots: list[int], steps: int) -> None:
        self.jumps = Jumps.of(ensemble, slots, steps)
        self._steps = steps
        self._in_all = _InAll(ensemble, slots, steps)
        self._in_best = ensemble.stepper(slots, steps, [ensemble.fit.best])

        played = torch.from_numpy(in_steps(ensemble.seen_pulse, FINE_STEPS))[None]
        played_peaks = _InAll(ensemble, [len(ensemble.seen_pulse)], FINE_STEPS).play(played).photons[0].amax(dim=2)
        lefts = torch.tensor(2 * [each.left for each in _suspects(ensemble)])[:, None]
        is_best = torch.arange(len(lefts))[:, None] == 0
        fullest = played_peaks.amax(dim=1, keepdim=True)
        times = torch.tensor([ensemble.in_bins(slot / steps) for slot in slots])[:, None] * torch.arange(steps)
        room = _ROOM_AT_START * torch.exp(-ensemble.fit.best.resonator.kappa / 2 * times)
        shares = torch.where(is_best, 1, _PEAK_IN_OTHERS) - room[:, None]
        self._peaks = (played_peaks if ensemble.is_cautious else fullest)[..., None] * shares[:, :, None]
        self._lefts = EMPTY * fullest * lefts
        courses = Jumps.of(ensemble, slots, FINE_STEPS).courses
        after_jumps = ensemble.fields(ensemble.seen_pulse, [ensemble.fit.best], courses).photons
        self._peak_after_jumps = _SLACK_AFTER_JUMPS * float(after_jumps.max())

    def play(self, drives: Tensor) -> Responses:
        """`drives` are (pulses, steps)."""
        return Responses(self._in_all.play(drives), self._in_best.run(drives, self.jumps.courses))

    def loads_of(self, pulses: list[np.ndarray]) -> Loads:
        return self.loads(self.play(torch.tensor(np.array([in_steps(pulse, self._steps) for pulse in pulses]))))

    def loads(self, outcome: Responses) -> Loads:
        left = outcome.staying.left
        added_by_jumps = self.jumps.chances * (outcome.jumping.left[:, None] - left[:, 0, :, None])
        return Loads(
            staying=outcome.staying.photons / self._peaks,
            jumping=outcome.jumping.photons / self._peak_after_jumps,
            left=(left + added_by_jumps.sum(dim=2)[:, None].relu()) / self._lefts,
        )

    def within_limits(self, pulses: list[np.ndarray]) -> list[np.ndarray]:
        """Each pulse, lowered if need be. Tuning keeps to the limits only nearly, and in coarser steps."""
        for _ in range(_MOST_LOWERINGS):
            largest = _largest_load(self.loads_of(pulses))
            if (largest <= 1).all():
                break
            excesses = torch.where(largest > 1, _FURTHER * largest, 1).sqrt().tolist()
            pulses = [pulse / excess for pulse, excess in zip(pulses, excesses, strict=True)]
        return pulses


def _largest_load(loads: Loads) -> Tensor:
    """With Kerr shifts, a slightly lower pulse can even leave more."""
    parts = loads.staying, loads.jumping, loads.left / _LEFT_TOLERANCE
    return torch.cat([part.flatten(1) for part in parts], dim=1).amax(dim=1)
