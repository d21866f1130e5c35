"""A lab device that plays any pulse, and what is measured of a pulse on it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import kerr_readout as kr
from kerr_readout.synthetic.lab_device import LabDevice

DELAY = 6
SQUARE = np.ones(110)


@dataclass(frozen=True)
class Pulsed(LabDevice):
    heights: tuple = tuple(SQUARE)

    @property
    def drive(self):
        return np.pad(self.heights, (DELAY, self.samples))[: self.samples]

    def playing(self, heights):
        return replace(self, heights=tuple(heights))

    def within(self, heights):
        """With a record that ends as the slot does."""
        return replace(self, heights=tuple(heights), samples=DELAY + len(heights))

    def photons(self):
        """Of each state without a jump, (states, samples). There must be no Purcell filter."""
        still = replace(self, lifetime=np.inf, misprepared=0, crossings=(), direct=0, echo=None, signal=1)
        return abs(still.fields(np.arange(self.states), np.random.default_rng(0))[0]) ** 2

    def peak_and_left(self, heights):
        """Over the peak of its own pulse."""
        photons = self.within(heights).photons() / self.photons().max()
        return photons.max(), photons[:, -1].max()


DEVICE = Pulsed(samples=150, kappa=3.5, detunings=(1.3, -1.1), signal=2.6, lifetime=2e4, kerr=-0.3, direct=0.5)


@cache
def twin_of(device, shots=3000):
    return kr.Twin().fit(device.records(shots, 0))


def error_of(device, heights, shots=16_000):
    """By a twin that was fitted to shots of this pulse."""
    playing = device.within(heights)
    return 1 - kr.score(kr.Twin().fit(playing.records(3000, 1)), playing.records(shots, 2)).fidelity
