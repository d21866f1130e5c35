"""What is added to a path's trace."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg


@dataclass(frozen=True, eq=False)
class Noise:
    """The first three are covariances of a shot's values, (bins · components,) squared.

    Attributes:
        fast: The amplifiers' noise, in any colour.
        slow: Drifts within a shot, and a baseline that wanders between shots.
        spurs: Stray tones whose phase is new in each shot.
        wander: The variance from shot to shot of the relative gain, and of the phase.
    """

    fast: np.ndarray
    slow: np.ndarray
    spurs: np.ndarray
    wander: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, wander: np.ndarray | None = None) -> "Noise":
        """Where its parts are not known."""
        nothing = np.zeros_like(covariance)
        return cls(covariance, nothing, nothing, np.zeros(2) if wander is None else wander)

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.fast + self.slow + self.spurs

    @cached_property
    def whitener(self) -> np.ndarray:
        """Values times this are white. It is triangular, so it whitens the first bins from those alone."""
        factor = np.linalg.cholesky(self.covariance)
        return scipy.linalg.lapack.dtrtri(factor, lower=True)[0].T

    def with_wander(self, unit_wanders: np.ndarray) -> np.ndarray:
        """The covariance about some trace, given what a unit variance of gain and of phase adds there."""
        return self.covariance + np.tensordot(self.wander, unit_wanders, 1)

    def continued(self, bins: int, components: int) -> "Noise":
        """Over so many more bins, each of which follows from those before it as the last known one does."""
        known = len(self.whitener)
        whitener = np.pad(self.whitener, (0, bins * components))
        for end in range(known + components, len(whitener) + 1, components):
            whitener[end - known : end, end - components : end] = self.whitener[:, -components:]
        factor = scipy.linalg.lapack.dtrtri(whitener)[0]
        return Noise.of(factor.T @ factor, self.wander)
