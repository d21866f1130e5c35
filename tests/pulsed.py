"""The device that pulses are tried on, and what is measured of a pulse on it."""

from functools import cache

import numpy as np

import kerr_readout as kr
from benchmarks.devices import PulsedDevice
from kerr_readout.twin import fitting

SQUARE = np.ones(110)
DEVICE = PulsedDevice(samples=150, kappa=3.5, detunings=(1.3, -1.1), signal=2.6, lifetime=2e4, kerr=-0.3, direct=0.5)
DEVICE = DEVICE.playing(SQUARE)


def twin_of(device):
    # A twin of short searches must not stand in for a whole one, or results would hang on the tests' order.
    return _twin_of(device, fitting._FINALISTS)


@cache
def _twin_of(device, finalists):
    return kr.Twin().fit(device.records(3000, 0))


def error_of(device, heights, shots=16_000):
    """By a twin that was fitted to shots of this pulse."""
    playing = device.within(heights)
    return 1 - kr.score(kr.Twin().fit(playing.records(3000, 1)), playing.records(shots, 2)).fidelity
