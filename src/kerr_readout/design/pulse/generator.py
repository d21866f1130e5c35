"""What the generator can play, and the shapes that a pulse is made of."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.interpolate

# More than so many free heights gain nothing.
_MOST_PIECES = 48
# Quadratic B-splines this far apart, in cycles of the bandwidth, put under 1 % of any sum's energy beyond it.
_KNOT_SPACING = 0.7
_DEGREE = 2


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
