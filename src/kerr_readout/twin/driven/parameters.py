"""A resonator and a line as one vector, with its prior. Time counts bins."""

from enum import IntEnum

import numpy as np

from kerr_readout.twin.device import DeviceModel
from kerr_readout.twin.driven.line import Line
from kerr_readout.twin.driven.resonator import KerrResonator
from kerr_readout.twin.resonator_update import Normal, prior_of
from kerr_readout.twin.response import Place as TwinPlace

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


class Place(IntEnum):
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


OF_ECHO = [Place.ECHO_REAL, Place.ECHO_IMAG, Place.LOG_ECHO_DELAY]
_AS_IN_TWIN = (Place.LOG_KAPPA, Place.LOG_FILTER_RATIO, Place.FILTER_OFFSET, Place.SQUEEZE_REAL, Place.SQUEEZE_IMAG)


def parts_of(vector: np.ndarray, usual_photons: float) -> tuple[KerrResonator, Line]:
    """The vector holds the Kerr shifts at `usual_photons`."""
    shifts, first_order, second_order = vector[Place.SHIFTS :].reshape(3, -1)
    resonator = KerrResonator(
        kappa=np.exp(vector[Place.LOG_KAPPA]),
        filter_ratio=np.exp(vector[Place.LOG_FILTER_RATIO]),
        filter_offset=vector[Place.FILTER_OFFSET],
        shifts=shifts,
        kerrs=np.column_stack([first_order / usual_photons, second_order / usual_photons**2]),
    )
    line = Line(
        delay=vector[Place.DELAY],
        lag=np.exp(vector[Place.LOG_LAG]),
        echo=complex(vector[Place.ECHO_REAL], vector[Place.ECHO_IMAG]),
        echo_delay=np.exp(vector[Place.LOG_ECHO_DELAY]),
        squeeze=complex(vector[Place.SQUEEZE_REAL], vector[Place.SQUEEZE_IMAG]),
        beat=vector[Place.BEAT],
    )
    return resonator, line


def twins_vector(model: DeviceModel) -> np.ndarray:
    """The twin's own resonator, with no delay, echo, beat or Kerr shift."""
    response = model.resonator.response
    vector = np.zeros(Place.SHIFTS + 3 * model.resonator.levels)
    for place in _AS_IN_TWIN:
        vector[place] = response.vector[TwinPlace[place.name]]
    vector[Place.LOG_FILTER_RATIO] = max(vector[Place.LOG_FILTER_RATIO], np.log(SLIGHT_FILTER))
    vector[Place.LOG_LAG] = max(np.log(response.rise), _LOG_LAG.centre)
    vector[Place.LOG_ECHO_DELAY] = _LOG_ECHO_DELAY.centre
    vector[Place.SHIFTS :][: model.resonator.levels] = response.shifts
    return vector


def priors_for(model: DeviceModel) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the spread of each parameter. Those that the twin has too keep its prior."""
    centres, precisions = prior_of(model.resonator, model.states)
    of_twin = [Normal(*pair) for pair in zip(centres, precisions**-0.5, strict=True)]
    by_place = {place: of_twin[TwinPlace[place.name]] for place in _AS_IN_TWIN} | {
        Place.DELAY: Normal(0, model.chain.bins),
        Place.LOG_LAG: _LOG_LAG,
        Place.ECHO_REAL: _ECHO,
        Place.ECHO_IMAG: _ECHO,
        Place.LOG_ECHO_DELAY: _LOG_ECHO_DELAY,
        Place.BEAT: _BEAT,
    }
    levels = model.resonator.levels
    distance = np.ptp(model.resonator.response.shifts[: model.states]) / (model.states - 1)
    priors = [
        *(by_place[place] for place in sorted(by_place)),
        *of_twin[TwinPlace.SHIFTS :][:levels],
        *(Normal(0, share * distance) for share in _KERR_SPREADS for _ in range(levels)),
    ]
    return np.array([prior.centre for prior in priors]), np.array([prior.spread for prior in priors])


def changed(vector: np.ndarray, place: Place, value: float) -> np.ndarray:
    copy = vector.copy()
    copy[place] = value
    return copy
