"""A lab device that plays any pulse."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.synthetic.lab_device import LabDevice

# The samples that a record holds before the pulse arrives.
DELAY = 6


@dataclass(frozen=True)
class PulsedDevice(LabDevice):
    """`heights` has one for each sample, and takes the place of `pulse` and `overshoot`."""

    heights: tuple[complex, ...] = (1.0,)

    @property
    def drive(self) -> np.ndarray:
        return np.pad(self.heights, (DELAY, self.samples))[: self.samples]

    def playing(self, heights: ArrayLike) -> "PulsedDevice":
        return replace(self, heights=tuple(np.asarray(heights)))

    def within(self, heights: ArrayLike) -> "PulsedDevice":
        """With a record that ends as the slot does."""
        return replace(self.playing(heights), samples=DELAY + np.size(heights))

    def peak_and_left(self, heights: ArrayLike) -> tuple[float, float]:
        """The most photons under another pulse, and those at its end, over the peak of this device's own."""
        photons = self.within(heights).photons() / self.photons().max()
        return photons.max(), photons[:, -1].max()
