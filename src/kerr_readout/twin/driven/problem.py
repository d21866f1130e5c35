"""The least-squares problem of a setup: its jump-free traces under the played pulse, against the shots' own."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from kerr_readout.methods.frontend import Frontend
from kerr_readout.simulate.system import Pulse
from kerr_readout.twin.device import DeviceModel
from kerr_readout.twin.driven.resonator import staying
from kerr_readout.twin.driven.setup import OF_ECHO, Setup, SetupIndex, changed, parts_of, priors_for, twins_vector
from kerr_readout.twin.model import Twin
from kerr_readout.twin.resonator import observed, squeezed

# A step is a sample, or as near to one as these bounds allow.
_FEWEST_STEPS_A_BIN = 4
_MOST_STEPS_A_BIN = 8
# The pulse may arrive this share of the record before the first bin.
EARLIEST_DELAY = -0.25
# The twin's trace of an unprepared level is partly its prior's, so it counts for at most so many shots.
_MOST_UNPREPARED_SHOTS = 30
_TOLERANCE = 1e-3
# A parameter moves by at most so many of its prior's spreads in one fit, or units. That keeps every trial finite.
_REACH = 6.0
_RIDGE = 1e-10
_PINNED = 1e-4
# Over the record, a tone may run about so many radians ahead of its estimate from the shots.
_TONES_LEAD = 1.5


class Image(NamedTuple):
    """`maps` take each bin's I and Q to what the front end gives for them, (bins, 2, 2). None if there is no image."""

    maps: np.ndarray | None

    @classmethod
    def of(cls, frontend: Frontend, bins: int) -> "Image":
        if not frontend.cycles or len(frontend.offset) > 1:
            return cls(None)
        samples = frontend.start + np.arange(bins * frontend.width).reshape(bins, 1, -1)
        # The samples of a unit I and of a unit Q.
        waves = (2 * np.array([[1], [1j]]) * np.exp(2j * np.pi * frontend.cycles * samples)).real
        return cls(np.linalg.inv(frontend.axes) @ waves @ frontend.weights(bins))

    def added_to(self, values: np.ndarray) -> np.ndarray:
        """`values` are (…, bins · components)."""
        if self.maps is None:
            return values
        return (values.reshape(*values.shape[:-1], -1, 1, 2) @ self.maps).reshape(values.shape)


class Optimum(NamedTuple):
    chi_square: float
    vector: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """The gain, the direct part, the offset and the DC level are linear, and are solved for at each trial.

    Attributes:
        dc_turn: As in `Setup`; 0 without a tone.
        drive: One height for each `step`.
        whitener: Of one shot's noise.
        mixing: Takes the levels' traces to rows of unit noise. The first is what the states share, the next ones are
            their differences, and the unprepared levels come last.
        targets: The shots' jump-free traces, so whitened and mixed: (levels, values).
        centres: Of each parameter's prior.
        spreads: Likewise.
    """

    model: DeviceModel
    image: Image
    dc_turn: float
    drive: np.ndarray
    step: float
    whitener: np.ndarray
    mixing: np.ndarray
    targets: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, twin: Twin, played: np.ndarray) -> "Problem":
        model = twin.device_model
        width = twin.frontend.width
        step = 1 / min(width * math.ceil(_FEWEST_STEPS_A_BIN / width), _MOST_STEPS_A_BIN)
        steps = round((1 - EARLIEST_DELAY) * model.chain.bins / step)
        drive = np.pad(Pulse(played, 1 / width).step_means(step), (0, steps))[:steps].astype(complex)
        whitener = np.linalg.inv(np.linalg.cholesky(model.covariance)).T
        mixing = _mixing(twin)
        targets = mixing @ jump_free_traces(twin) @ whitener
        image = Image.of(twin.frontend, model.chain.bins)
        mirror = np.sign(np.linalg.det(twin.frontend.axes))
        dc_turn = -math.tau * twin.frontend.cycles * width * mirror
        return cls(model, image, dc_turn, drive, step, whitener, mixing, targets, *priors_for(model))

    @cached_property
    def _courses(self) -> np.ndarray:
        return staying(len(self.targets), len(self.drive))

    @cached_property
    def _usual_photons(self) -> float:
        """The peak in the twin's own resonator."""
        resonator, _ = parts_of(twins_vector(self.model), usual_photons=1.0)
        fields = resonator.stepper(self.step).integrated(self.drive[None], self._courses[: self.model.states])
        return float(fields.photons.max())

    def solved(self, vector: np.ndarray) -> tuple[Setup, np.ndarray]:
        """The best setup with these parameters, and what it leaves of the targets."""
        resonator, line = parts_of(vector, self._usual_photons)
        emitted = resonator.stepper(self.step).emitted(self.drive, self._courses)
        binned = line.binned(np.vstack([emitted, self.drive]), self.step, self.model.chain.bins)
        dc = [np.exp(1j * self.dc_turn * np.arange(binned.shape[1]))] if self.dc_turn else []
        # What a unit of each amount adds, and then what i times that does.
        shapes = np.stack(np.broadcast_arrays(binned[:-1], binned[-1], 1, *dc))
        fields = squeezed(np.concatenate([shapes, 1j * shapes]), line.squeeze)
        measured = self.image.added_to(observed(fields, self.model.resonator.components))
        columns = (self.mixing @ measured @ self.whitener).reshape(len(fields), -1)
        gram = columns @ columns.T
        amounts = np.linalg.solve(gram + _RIDGE * gram.trace() * np.eye(len(gram)), columns @ self.targets.ravel())
        real, imaginary = np.split(amounts, 2)
        left = self.targets - (amounts @ columns).reshape(self.targets.shape)
        return Setup(resonator, line, self.dc_turn, *(real + 1j * imaginary)), left

    def lit_shifts(self, setup: Setup) -> np.ndarray:
        """Each level's shift with its Kerr terms, averaged over its photons."""
        resonator = setup.resonator
        photons = resonator.stepper(self.step).integrated(self.drive[None], self._courses).photons[0]
        moments = np.column_stack([(photons**power).sum(axis=1) for power in (2, 3)]) / photons.sum(axis=1)[:, None]
        return resonator.shifts + (resonator.kerrs * moments).sum(axis=1)

    def _residuals(self, vector: np.ndarray) -> np.ndarray:
        return np.concatenate([self.solved(vector)[1].ravel(), (vector - self.centres) / self.spreads])

    def chi_square(self, vector: np.ndarray) -> float:
        return float(np.square(self._residuals(vector)).sum())

    def optimum(self, start: np.ndarray, steps: int) -> Optimum:
        """A start with no echo gets none."""
        directions = np.diag(np.minimum(self.spreads, 1))
        if not start[SetupIndex.ECHO_REAL]:
            directions = np.delete(directions, OF_ECHO, axis=0)

        def moved(distances: np.ndarray) -> np.ndarray:
            return start + distances.clip(-_REACH, _REACH) @ directions

        found = scipy.optimize.least_squares(
            lambda distances: self._residuals(moved(distances)),
            np.zeros(len(directions)),
            max_nfev=steps,
            ftol=_TOLERANCE,
        )
        return Optimum(2 * found.cost, moved(found.x))

    def with_noise(self, factors: np.ndarray | float) -> "Problem":
        """As if each row of the targets had so many times its noise."""
        column = np.reshape(factors, (-1, 1))
        return replace(self, mixing=self.mixing / column, targets=self.targets / column)

    def with_free_beat(self) -> "Problem":
        return replace(self, spreads=changed(self.spreads, SetupIndex.BEAT, _TONES_LEAD / self.model.chain.bins))

    def pinned(self, place: SetupIndex, value: float) -> "Problem":
        return replace(self, centres=changed(self.centres, place, value), spreads=changed(self.spreads, place, _PINNED))

    def perturbed(self, random: np.random.Generator, noise: float) -> "Problem":
        """Its optimum is a draw from the posterior, of shots with so many times their noise."""
        targets = self.targets + noise * random.standard_normal(self.targets.shape)
        return replace(self, targets=targets, centres=random.normal(self.centres, self.spreads))


def jump_free_traces(twin: Twin) -> np.ndarray:
    """The twin's own are smoothed towards its resonator, so what it leaves of the shots' means goes back in."""
    model = twin.device_model
    traces = model.traces.means[: model.resonator.levels].copy()
    traces[: model.states] += twin.binning.values(twin.reference["state_means"]) - model.priors @ model.traces.means
    return traces


def _mixing(twin: Twin) -> np.ndarray:
    roots = np.sqrt(twin.fit_record.counts)
    turn = np.vstack([roots / np.linalg.norm(roots), scipy.linalg.null_space(roots[None]).T])
    visits = twin.fit_record.exposure[len(roots) :] / twin.device_model.chain.bins
    return scipy.linalg.block_diag(turn * roots, *np.sqrt(visits.clip(max=_MOST_UNPREPARED_SHOTS)))
