"""Fitting a circuit to a twin's mean traces, given the pulse that was played.

The twin leaves the drive free, so it cannot tell what another pulse would do. With the drive known, the same traces
also show the Kerr shifts, the delay and an echo.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.spatial

from kerr_readout.quantum.pulse import Pulse
from kerr_readout.twin.device import DeviceModel
from kerr_readout.twin.driven.circuit import Circuit
from kerr_readout.twin.driven.line import Line
from kerr_readout.twin.driven.resonator import KerrResonator, staying
from kerr_readout.twin.model import Twin
from kerr_readout.twin.resonator import observed
from kerr_readout.twin.resonator_update import Normal, prior_of
from kerr_readout.twin.response import Place as TwinPlace
from kerr_readout.twin.response import squeezed

# A step is a sample, or as near to one as these bounds allow.
_FEWEST_STEPS_A_BIN = 4
_MOST_STEPS_A_BIN = 8
# The pulse may arrive from so long before the first bin to so long after it, as shares of the record.
_EARLIEST_DELAY = -0.25
_LATEST_DELAY = 0.75
# The twin's trace of an unprepared level is partly its prior's, so it counts for at most so many shots.
_MOST_UNPREPARED_SHOTS = 30

# In bins. An amplifier is mostly faster than one, and an echo comes within a few.
_LOG_LAG = Normal(np.log(0.3), 1.5)
_LOG_ECHO_DELAY = Normal(np.log(4), 1.0)
_ECHO = Normal(0, 0.1)
# At the played photons, a transmon's Kerr shift is mostly within this share of the distance between its states' shifts.
# The next order is smaller again.
_KERR_SPREADS = (0.25, 0.1)

# Further starts, as a factor on the twin's κ and shifts and a Purcell filter's ratio; and the delays of an echo.
_OTHER_STARTS = ((0.5, 0.3), (2.0, 0.3), (1.0, 0.02))
_ECHO_DELAYS = (1.5, 3.5, 8.0)
_FAINT_ECHO = 1e-3
# What an echo must take off χ². It has three parameters, and several tries.
_ECHO_EVIDENCE = 12.0
# What tells a complex pulse from its mirror image, in χ².
_MIRROR_EVIDENCE = 25.0
_FIT_STEPS = 25
_DRAWS = 12
_DRAW_STEPS = 5
_TOLERANCE = 1e-3
# A parameter moves at most so many of its prior's spreads in one fit, which keeps every trial finite.
_REACH = 6.0
_RIDGE = 1e-10
# χ² may pass its mean by so many standard deviations before the rest counts as a misfit.
_CHANCE_SIGMAS = 2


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
    SHIFTS = 10


_OF_ECHO = [Place.ECHO_REAL, Place.ECHO_IMAG, Place.LOG_ECHO_DELAY]


class CircuitFit(NamedTuple):
    """
    Attributes:
        best: The likeliest circuit.
        draws: Others that the shots allow, as draws from the posterior.
        misfit: What `best` leaves of the mean traces beyond chance, as a share of the states' distance.
        is_mirrored: Whether the circuits take the conjugate of the generator's pulse.
        shows_mirror: Whether the shots say so. If not, the generator's Q is taken to have the sign of the record's.
    """

    best: Circuit
    draws: list[Circuit]
    misfit: float
    is_mirrored: bool
    shows_mirror: bool


class _Optimum(NamedTuple):
    chi_square: float
    vector: np.ndarray


@dataclass(frozen=True, eq=False)
class _Problem:
    """Least squares. The gain, the direct part and the offset are linear, and are solved for at each trial.

    Attributes:
        drive: One height for each `step`.
        whitener: Of one shot's noise.
        weights: The root of each level's shots, (levels, 1).
        targets: Each level's jump-free trace, times those two.
        centres: Of each parameter's prior.
        spreads: Likewise.
        usual_photons: The unit of photons in which the vector holds the Kerr shifts.
    """

    model: DeviceModel
    drive: np.ndarray
    step: float
    whitener: np.ndarray
    weights: np.ndarray
    targets: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray
    usual_photons: float

    @classmethod
    def of(cls, twin: Twin, played: np.ndarray) -> "_Problem":
        model = twin.device_model
        width = twin.frontend.width
        steps_a_bin = min(width * math.ceil(_FEWEST_STEPS_A_BIN / width), _MOST_STEPS_A_BIN)
        steps = round((1 - _EARLIEST_DELAY) * model.chain.bins * steps_a_bin)
        drive = Pulse(played, 1 / width).step_means(1 / steps_a_bin)[:steps]
        drive = np.pad(drive, (0, steps - len(drive))).astype(complex)

        # The twin's own traces are smoothed towards its resonator. What they leave of the shots' means goes back in.
        traces = model.traces.means[: model.resonator.levels].copy()
        traces[: model.states] += twin.binning.values(twin.reference["state_means"]) - model.priors @ model.traces.means
        visits = twin.fit_record.exposure[model.states :] / model.chain.bins
        weights = np.sqrt([*twin.fit_record.counts, *visits.clip(max=_MOST_UNPREPARED_SHOTS)])[:, None]
        covariance = model.noise.with_wander(model.traces.unit_wanders(model.priors.mean(axis=0)))
        whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
        targets = (traces @ whitener * weights).ravel()
        usual_photons = _linear_peak(model, drive, 1 / steps_a_bin)
        return cls(model, drive, 1 / steps_a_bin, whitener, weights, targets, *_priors(model), usual_photons)

    @cached_property
    def _courses(self) -> np.ndarray:
        return staying(len(self.weights), len(self.drive))

    def solved(self, vector: np.ndarray) -> tuple[Circuit, np.ndarray]:
        """The best circuit with these parameters, and what it leaves of the targets."""
        resonator, line = _parts(vector, self.usual_photons)
        emitted = resonator.stepper(self.step).emitted(self.drive, self._courses)
        binned = line.binned(np.vstack([emitted, self.drive]), self.step, self.model.chain.bins)
        shapes = np.stack(np.broadcast_arrays(binned[:-1], binned[-1], 1))
        columns = observed(
            squeezed(np.concatenate([shapes, 1j * shapes]), line.squeeze), self.model.resonator.components
        )
        columns = (columns @ self.whitener * self.weights).reshape(len(columns), -1)
        gram = columns @ columns.T
        amounts = np.linalg.solve(gram + _RIDGE * gram.trace() * np.eye(len(gram)), columns @ self.targets)
        real, imaginary = np.split(amounts, 2)
        return Circuit(resonator, line, *(real + 1j * imaginary)), self.targets - amounts @ columns

    def residuals(self, vector: np.ndarray) -> np.ndarray:
        return np.concatenate([self.solved(vector)[1], (vector - self.centres) / self.spreads])

    def chi_square(self, vector: np.ndarray) -> float:
        return float(np.square(self.residuals(vector)).sum())

    def optimum(self, start: np.ndarray, steps: int = _FIT_STEPS) -> _Optimum:
        """A start with no echo gets none."""
        moves = np.diag(np.minimum(self.spreads, 1))
        if not start[Place.ECHO_REAL]:
            moves = np.delete(moves, _OF_ECHO, axis=0)
        found = scipy.optimize.least_squares(
            lambda amounts: self.residuals(start + amounts.clip(-_REACH, _REACH) @ moves),
            np.zeros(len(moves)),
            max_nfev=steps,
            ftol=_TOLERANCE,
        )
        return _Optimum(2 * found.cost, start + found.x.clip(-_REACH, _REACH) @ moves)

    def perturbed(self, inflation: float, random: np.random.Generator) -> "_Problem":
        """Its optimum is a draw from the posterior, for mean traces with `inflation` times their own noise."""
        return replace(
            self,
            weights=self.weights / inflation,
            targets=self.targets / inflation + random.standard_normal(len(self.targets)),
            centres=random.normal(self.centres, self.spreads),
        )


def _parts(vector: np.ndarray, usual_photons: float) -> tuple[KerrResonator, Line]:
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
    )
    return resonator, line


def _twins_vector(model: DeviceModel) -> np.ndarray:
    """The twin's own resonator, with no delay, echo or Kerr shift."""
    response = model.resonator.response
    vector = np.zeros(Place.SHIFTS + 3 * model.resonator.levels)
    for place in Place.LOG_KAPPA, Place.LOG_FILTER_RATIO, Place.FILTER_OFFSET, Place.SQUEEZE_REAL, Place.SQUEEZE_IMAG:
        vector[place] = response.vector[TwinPlace[place.name]]
    vector[Place.LOG_FILTER_RATIO] = max(vector[Place.LOG_FILTER_RATIO], np.log(_OTHER_STARTS[-1][1]))
    vector[Place.LOG_LAG] = max(np.log(response.rise), _LOG_LAG.centre)
    vector[Place.LOG_ECHO_DELAY] = _LOG_ECHO_DELAY.centre
    vector[Place.SHIFTS :][: model.resonator.levels] = response.shifts
    return vector


def _linear_peak(model: DeviceModel, drive: np.ndarray, step: float) -> float:
    resonator, _ = _parts(_twins_vector(model), usual_photons=1.0)
    fields = resonator.stepper(step).integrated(drive[None], staying(model.states, len(drive)))
    return float(abs(fields[..., 0]).max() ** 2)


def _priors(model: DeviceModel) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the spread of each parameter. Those that the twin has too keep its prior."""
    centres, precisions = prior_of(model.resonator, model.states)
    of_twin = [Normal(*pair) for pair in zip(centres, precisions**-0.5, strict=True)]
    levels = model.resonator.levels
    distance = np.ptp(model.resonator.response.shifts[: model.states]) / (model.states - 1)
    priors = [
        of_twin[TwinPlace.LOG_KAPPA],
        of_twin[TwinPlace.LOG_FILTER_RATIO],
        of_twin[TwinPlace.FILTER_OFFSET],
        Normal(0, model.chain.bins),
        _LOG_LAG,
        of_twin[TwinPlace.SQUEEZE_REAL],
        of_twin[TwinPlace.SQUEEZE_IMAG],
        *[_ECHO] * 2,
        _LOG_ECHO_DELAY,
        *of_twin[TwinPlace.SHIFTS :][:levels],
        *[Normal(0, share * distance) for share in _KERR_SPREADS for _ in range(levels)],
    ]
    return np.array([prior.centre for prior in priors]), np.array([prior.spread for prior in priors])


def _with(vector: np.ndarray, place: Place, value: float) -> np.ndarray:
    changed = vector.copy()
    changed[place] = value
    return changed


class _Optima(NamedTuple):
    """From several starts, the best first: with an echo, and in the form that the shots prefer."""

    echoing: list[_Optimum]
    preferred: list[_Optimum]

    @property
    def best(self) -> _Optimum:
        return self.preferred[0]


def _optima(problem: _Problem) -> _Optima:
    bins = problem.model.chain.bins
    of_twin = _twins_vector(problem.model)
    delays = np.arange(round(_EARLIEST_DELAY * bins), _LATEST_DELAY * bins)
    starts = [min((_with(of_twin, Place.DELAY, delay) for delay in delays), key=problem.chi_square)]
    for factor, filter_ratio in _OTHER_STARTS:
        start = _with(starts[0], Place.LOG_FILTER_RATIO, np.log(filter_ratio))
        start[Place.LOG_KAPPA] += np.log(factor)
        start[Place.SHIFTS :] *= factor
        starts.append(start)
    plain = sorted(map(problem.optimum, starts), key=lambda optimum: optimum.chi_square)

    faint = _with(plain[0].vector, Place.ECHO_REAL, _FAINT_ECHO)
    echoing = [problem.optimum(_with(faint, Place.LOG_ECHO_DELAY, np.log(delay))) for delay in _ECHO_DELAYS]
    echoing.sort(key=lambda optimum: optimum.chi_square)
    return _Optima(echoing, echoing if echoing[0].chi_square < plain[0].chi_square - _ECHO_EVIDENCE else plain)


def fit_circuit(twin: Twin, played: np.ndarray) -> CircuitFit:
    """`played` has one height a sample, from the pulse's start."""
    # The front end may have mirrored the record's I and Q.
    is_mirrored = bool(np.linalg.det(twin.frontend.axes) < 0)
    problem = _Problem.of(twin, played.conj() if is_mirrored else played)
    optima = _optima(problem)
    shows_mirror = False
    if played.imag.any():
        mirrored = replace(problem, drive=problem.drive.conj())
        rivals = _optima(mirrored)
        lead = optima.best.chi_square - rivals.best.chi_square
        shows_mirror = abs(lead) > _MIRROR_EVIDENCE
        if lead > _MIRROR_EVIDENCE:
            problem = mirrored
            optima = rivals
            is_mirrored = not is_mirrored

    best, residuals = problem.solved(optima.best.vector)
    excess = _excess(residuals.reshape(len(problem.weights), -1)[: problem.model.states])
    # What the model leaves over is smooth, and so could lie wholly along its parameters.
    inflation = math.sqrt(1 + excess / len(problem.centres))
    random = np.random.default_rng(0)
    # An echo too faint to stand out can still pass for another linewidth, so half of the draws always have one.
    draws = [_drawn(problem.perturbed(inflation, random), starts) for starts in [*optima] * (_DRAWS // 2)]
    return CircuitFit(best, draws, _as_share_of_distance(excess, twin), is_mirrored, shows_mirror)


def _drawn(problem: _Problem, optima: list[_Optimum]) -> Circuit:
    start = min((optimum.vector for optimum in optima), key=problem.chi_square)
    return problem.solved(problem.optimum(start, _DRAW_STEPS).vector)[0]


def _excess(residuals: np.ndarray) -> float:
    """Of χ² over what chance gives."""
    by_chance = residuals.size + _CHANCE_SIGMAS * math.sqrt(2 * residuals.size)
    return max(0.0, float(np.square(residuals).sum()) - by_chance)


def _as_share_of_distance(excess: float, twin: Twin) -> float:
    squared_distances = scipy.spatial.distance.pdist(twin.device_model.templates.means[: len(twin.states)]) ** 2
    return math.sqrt(excess / twin.fit_record.counts.sum() / squared_distances.mean())
