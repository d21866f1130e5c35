"""What a user asks of a design, and what the generator can play, in one twin's samples."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.interpolate

from kerr_readout.data.units import format_time, parse_frequency, parse_quantity
from kerr_readout.errors import InputError, SettingError, require_positive
from kerr_readout.simulate.system import Played, Quantity, require_usable_unit, samples_in
from kerr_readout.twin.model import Twin

# More than so many free heights gain nothing.
_MOST_PIECES = 48
# Quadratic B-splines this far apart, in cycles of the bandwidth, put under 1 % of any sum's energy beyond it.
_KNOT_SPACING = 0.7
_DEGREE = 2

# Unless the user says otherwise, the generator reaches this many times the played pulse's usual height.
_USUAL_HEADROOM = 2.5
# A time within this share of a whole number of samples counts as that many. Spacings are often typed with four digits.
_ROUNDING = 1e-3
# A generator's step and a sample must come round together within so many steps. With more of them in one sample, the
# generator can place any edge well enough.
_MOST_STEPS_TO_MEET = 8


@dataclass(frozen=True)
class Generator:
    """
    Attributes:
        amplitude: The largest height.
        bandwidth: In cycles a sample; None for no limit.
        grid: A height holds for a multiple of so many samples.
        is_complex: Whether a pulse may have a Q.
    """

    amplitude: float
    bandwidth: float | None
    grid: int
    is_complex: bool

    def pieces(self, samples: int) -> np.ndarray:
        """(samples, pieces), in the order of time. Any sum of them with factors within the amplitude can be played."""
        cells = samples // self.grid
        by_cell = _steps(cells) if self.bandwidth is None else _splines(cells, self.bandwidth * self.grid)
        return np.pad(np.repeat(by_cell, self.grid, axis=0), ((0, samples % self.grid), (0, 0)))


def usual_height(heights: np.ndarray) -> float:
    """A square pulse's own, and a two-step pulse's second."""
    return float(np.median(abs(heights[heights != 0])))


def _steps(cells: int) -> np.ndarray:
    count = min(cells, _MOST_PIECES)
    return np.eye(count)[np.arange(cells) * count // max(cells, 1)]


def _splines(cells: int, bandwidth: float) -> np.ndarray:
    """Each begins and ends within the slot, so that the pulse's own edges are smooth too."""
    count = min(math.floor(cells / max(_KNOT_SPACING / bandwidth, 1)) - _DEGREE, _MOST_PIECES)
    if count < 1:
        return np.zeros((cells, 0))
    spline = scipy.interpolate.BSpline.basis_element(np.arange(_DEGREE + 2), extrapolate=False)
    middles = (np.arange(cells) + 0.5) * (count + _DEGREE) / cells
    return np.nan_to_num(spline(middles[:, None] - np.arange(count)))


@dataclass(frozen=True)
class PulseRequest:
    """The arguments of `design_pulse` that shape the pulse."""

    played: Played
    slot: Quantity | None
    error: Quantity | None
    amplitude: float | None
    bandwidth: Quantity | None
    grid: Quantity | None
    quadratures: int
    cautious: bool | None

    def __post_init__(self) -> None:
        if (self.slot is None) == (self.error is None):
            raise InputError("Give either the slot, as in slot=600ns, or the error to reach, as in error=0.5%.")
        if self.quadratures not in (1, 2):
            raise SettingError(
                "quadratures", f"must be 1 for a real pulse or 2 for a complex one; got {self.quadratures}."
            )

    def slot_samples(self, twin: Twin) -> int:
        """Zero if an error is wanted in the slot's place, or if no sample fits."""
        if self.slot is None:
            return 0
        samples = samples_in("slot", self.slot, twin)
        return round(samples) if math.isclose(samples, round(samples), rel_tol=_ROUNDING) else math.floor(samples)

    def wanted_error(self, twin: Twin) -> float | None:
        if self.error is None:
            return None
        error, _ = parse_quantity("error", self.error, {"%": 0.01}.get, "0.5%")
        if not 0 < error < 1 - 1 / len(twin.states):
            raise SettingError("error", f"must lie between 0 and a guess's, as 0.5% does; got {self.error!r}.")
        return error

    def generator(self, twin: Twin, played: np.ndarray, usual_bandwidth: float | None) -> Generator:
        """With heights in units of the played peak. `usual_bandwidth` is in cycles a sample."""
        peak = abs(played).max()
        amplitude = self.amplitude or max(_USUAL_HEADROOM * usual_height(played), peak)
        bandwidth = usual_bandwidth
        if self.bandwidth is not None:
            frequency, unit = parse_frequency("bandwidth", self.bandwidth)
            require_positive("bandwidth", frequency)
            require_usable_unit("bandwidth", unit, twin)
            bandwidth = frequency * twin.dt
        return Generator(amplitude / peak, bandwidth, self._grid_samples(twin), is_complex=self.quadratures == 2)

    def _grid_samples(self, twin: Twin) -> int:
        """The fewest samples that are a whole number of the generator's steps."""
        if self.grid is None:
            return 1
        samples = samples_in("grid", self.grid, twin)
        if samples * _MOST_STEPS_TO_MEET < 1:
            return 1
        ratio = Fraction(samples).limit_denominator(_MOST_STEPS_TO_MEET)
        if not math.isclose(ratio, samples, rel_tol=_ROUNDING):
            spacing = format_time(twin.dt, twin.time_unit)
            raise SettingError("grid", f"is {self.grid}, which shares no short multiple with the samples' {spacing}.")
        return ratio.numerator
