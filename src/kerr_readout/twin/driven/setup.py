"""Everything between the generator and the twin's bins, also as one vector with its prior. Time counts those bins."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from kerr_readout.twin.chain import Chain
from kerr_readout.twin.device import DeviceModel, PathTraces
from kerr_readout.twin.driven.resonator import KerrResonator
from kerr_readout.twin.resonator import Resonator, observed, squeezed
from kerr_readout.twin.resonator import ResponseIndex as TwinPlace
from kerr_readout.twin.resonator_update import Normal, prior_of

# An amplifier is mostly faster than a bin, and an echo is faint and comes within a few.
_LOG_LAG = Normal(np.log(0.3), 1.5)
_LOG_ECHO_DELAY = Normal(np.log(4), 1.0)
_ECHO = Normal(0, 0.1)
# At the played photons, a transmon's Kerr shift is mostly within this share of the distance between its states' shifts.
# The next order is smaller again.
_KERR_SPREADS = (0.25, 0.1)
# There is no beat, unless a problem frees it.
_BEAT = Normal(0, 1e-8)
# A fit that starts with less of a Purcell filter than this cannot feel it.
SLIGHT_FILTER = 0.02


class Line(NamedTuple):
    """A linear resonator looks the same whether a lag or an echo comes before or after it. A fit puts them after it.

    Attributes:
        delay: When the pulse's start arrives.
        lag: The time constant of the amplifier, and of any filter behind it.
        echo: The amplitude of a copy that arrives `echo_delay` later.
        squeeze: As in `Response`.
        beat: The angle by which the field turns in a bin, where a tone was taken out at not quite its frequency.
    """

    delay: float
    lag: float
    echo: complex
    echo_delay: float
    squeeze: complex
    beat: float

    def before_resonator(self, step: float, steps: int) -> np.ndarray:
        """What a drive's first step adds to each step's mean at the resonator, if the lag and the echo come first."""
        direct, echoed = (_shares(delay / step, self.lag / step, 1, 1, steps)[0] for delay in (0, self.echo_delay))
        return direct + self.echo * echoed

    def binned(self, fields: np.ndarray, step: float, bins: int) -> np.ndarray:
        """Fields (…, steps) that each hold for `step`, as their means in each bin, before the squeeze."""
        steps = fields.shape[-1]
        arriving = fields @ _shares(self.delay, self.lag, step, steps, bins)
        if self.echo:
            arriving += self.echo * (fields @ _shares(self.delay + self.echo_delay, self.lag, step, steps, bins))
        return arriving * np.exp(1j * self.beat * np.arange(bins))


# A fit asks for the same ones again as it varies the other parameters.
@lru_cache(maxsize=8)
def _shares(delay: float, lag: float, step: float, steps: int, bins: int) -> np.ndarray:
    """What each step adds to each bin, (steps, bins)."""
    since = np.maximum(np.arange(bins + 1) - delay - step * np.arange(steps + 1)[:, None], 0)
    # The integral of the response to a unit step.
    ramps = since + lag * np.expm1(-since / lag)
    return -np.diff(np.diff(ramps, axis=0), axis=1).astype(complex)


class Setup(NamedTuple):
    """A trace is `gain` times the filter's field, plus `through` times the drive, down the line, plus `offset`.

    Where a tone was mixed down, `dc` is added too, and turns by `dc_turn` in each bin. It is what the front end missed
    of the converter's DC level, which it cannot tell from a slow tone.
    """

    resonator: KerrResonator
    line: Line
    dc_turn: float
    gain: complex
    through: complex
    offset: complex
    dc: complex = 0

    def fields(self, drive: np.ndarray, step: float, courses: np.ndarray, bins: int) -> np.ndarray:
        """Each path's trace before the squeeze, complex (paths, bins). `courses` are (paths, steps)."""
        emitted = self.resonator.stepper(step).emitted(drive, courses)
        undriven = self.offset + self.dc * np.exp(1j * self.dc_turn * np.arange(bins))
        return self.line.binned(self.gain * emitted + self.through * drive, step, bins) + undriven

    def measured_part(self, emitted: np.ndarray, step: float, bins: int, components: int) -> np.ndarray:
        """What these fields of the filter, (…, steps), add to a shot's values."""
        return observed(squeezed(self.line.binned(self.gain * emitted, step, bins), self.line.squeeze), components)


@dataclass(frozen=True, eq=False)
class DrivenModel(DeviceModel):
    """A twin's model under another drive, with one height for each `step`.

    Its `resonator` says only how a field is measured. The traces are the setup's.
    """

    setup: Setup
    drive: np.ndarray
    step: float

    @classmethod
    def of(cls, model: DeviceModel, chain: Chain, setup: Setup, drive: np.ndarray, step: float) -> "DrivenModel":
        noise = model.noise.over(chain.bins, model.resonator.components)
        return cls(chain, _measuring(model.resonator, setup), noise, setup, drive, step)

    @cached_property
    def traces(self) -> PathTraces:
        bins = self.chain.bins
        middles = self.setup.line.delay + self.step * (np.arange(len(self.drive)) + 0.5)
        courses = self.paths.course[:, middles.astype(int).clip(0, bins - 1)]
        fields = self.setup.fields(self.drive, self.step, courses, bins)
        # The first paths are those that stay at each level.
        return PathTraces(self.resonator, self.paths, fields[: self.resonator.levels], fields)


def _measuring(resonator: Resonator, setup: Setup) -> Resonator:
    return replace(resonator, response=replace(resonator.response, squeeze=setup.line.squeeze))


class SetupIndex(IntEnum):
    """Of each parameter in a vector. Each level's shift, then each one's K and then each one's K' come last."""

    LOG_KAPPA = 0
    LOG_FILTER_RATIO = 1
    FILTER_OFFSET = 2
    DELAY = 3
    LOG_LAG = 4
    SQUEEZE_REAL = 5
    SQUEEZE_IMAG = 6
    ECHO_REAL = 7
    ECHO_IMAG = 8
    LOG_ECHO_DELAY = 9
    BEAT = 10
    SHIFTS = 11


OF_ECHO = [SetupIndex.ECHO_REAL, SetupIndex.ECHO_IMAG, SetupIndex.LOG_ECHO_DELAY]
_AS_IN_TWIN = (
    SetupIndex.LOG_KAPPA,
    SetupIndex.LOG_FILTER_RATIO,
    SetupIndex.FILTER_OFFSET,
    SetupIndex.SQUEEZE_REAL,
    SetupIndex.SQUEEZE_IMAG,
)


def parts_of(vector: np.ndarray, usual_photons: float) -> tuple[KerrResonator, Line]:
    """The vector holds the Kerr shifts at `usual_photons`."""
    shifts, first_order, second_order = vector[SetupIndex.SHIFTS :].reshape(3, -1)
    resonator = KerrResonator(
        kappa=np.exp(vector[SetupIndex.LOG_KAPPA]),
        filter_ratio=np.exp(vector[SetupIndex.LOG_FILTER_RATIO]),
        filter_offset=vector[SetupIndex.FILTER_OFFSET],
        shifts=shifts,
        kerrs=np.column_stack([first_order / usual_photons, second_order / usual_photons**2]),
    )
    line = Line(
        delay=vector[SetupIndex.DELAY],
        lag=np.exp(vector[SetupIndex.LOG_LAG]),
        echo=complex(vector[SetupIndex.ECHO_REAL], vector[SetupIndex.ECHO_IMAG]),
        echo_delay=np.exp(vector[SetupIndex.LOG_ECHO_DELAY]),
        squeeze=complex(vector[SetupIndex.SQUEEZE_REAL], vector[SetupIndex.SQUEEZE_IMAG]),
        beat=vector[SetupIndex.BEAT],
    )
    return resonator, line


def twins_vector(model: DeviceModel) -> np.ndarray:
    """The twin's own resonator, with no delay, echo, beat or Kerr shift."""
    response = model.resonator.response
    vector = np.zeros(SetupIndex.SHIFTS + 3 * model.resonator.levels)
    for place in _AS_IN_TWIN:
        vector[place] = response.vector[TwinPlace[place.name]]
    vector[SetupIndex.LOG_FILTER_RATIO] = max(vector[SetupIndex.LOG_FILTER_RATIO], np.log(SLIGHT_FILTER))
    vector[SetupIndex.LOG_LAG] = max(np.log(response.rise), _LOG_LAG.centre)
    vector[SetupIndex.LOG_ECHO_DELAY] = _LOG_ECHO_DELAY.centre
    vector[SetupIndex.SHIFTS :][: model.resonator.levels] = response.shifts
    return vector


def priors_for(model: DeviceModel) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the spread of each parameter. Those that the twin has too keep its prior."""
    centres, precisions = prior_of(model.resonator, model.states)
    of_twin = [Normal(*pair) for pair in zip(centres, precisions**-0.5, strict=True)]
    by_place = {place: of_twin[TwinPlace[place.name]] for place in _AS_IN_TWIN} | {
        SetupIndex.DELAY: Normal(0, model.chain.bins),
        SetupIndex.LOG_LAG: _LOG_LAG,
        SetupIndex.ECHO_REAL: _ECHO,
        SetupIndex.ECHO_IMAG: _ECHO,
        SetupIndex.LOG_ECHO_DELAY: _LOG_ECHO_DELAY,
        SetupIndex.BEAT: _BEAT,
    }
    levels = model.resonator.levels
    distance = np.ptp(model.resonator.response.shifts[: model.states]) / (model.states - 1)
    priors = [
        *(by_place[place] for place in sorted(by_place)),
        *of_twin[TwinPlace.SHIFTS :][:levels],
        *(Normal(0, share * distance) for share in _KERR_SPREADS for _ in range(levels)),
    ]
    return np.array([prior.centre for prior in priors]), np.array([prior.spread for prior in priors])


def changed(vector: np.ndarray, place: SetupIndex, value: float) -> np.ndarray:
    copy = vector.copy()
    copy[place] = value
    return copy
