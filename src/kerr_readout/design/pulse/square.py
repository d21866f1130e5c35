"""The unshaped pulses: the square one that a design is measured against, and the played one that it falls back on."""

import math

import numpy as np
import torch

from kerr_readout.design.pulse.bench import EMPTY, FINE_STEPS, Bench
from kerr_readout.design.pulse.trials import Trials
from kerr_readout.twin.driven.resonator import staying

# A square pulse may pass the played photons by this factor before it is lowered. Its edge may be sharper.
_OVERSHOOT = 1.03
_LOWERING_ROUNDS = 3
_MOST_LENGTHS = 200
_STEPS = 64
# It gets the benefit of the doubt, so that no gain is overstated: this share of the circuits must end empty.
_FEWEST_EMPTY = 0.25


def square_pulse(bench: Bench, samples: int) -> np.ndarray:
    """Of the played pulse's usual height, and the longest that leaves the resonator empty at the slot's end."""
    grid = bench.generator.grid
    cells = samples // grid
    lengths = grid * np.unique(np.linspace(0, cells, min(cells, _MOST_LENGTHS) + 1).round())
    height = _height(bench)
    drives = height * (lengths[:, None] * _STEPS / samples - np.arange(_STEPS)).clip(0, 1)
    stepper = bench.stepper([samples], _STEPS, bench.circuits).repeated(len(drives))
    in_each_circuit = torch.from_numpy(drives).repeat(len(bench.circuits), 1)
    photons = stepper.run(in_each_circuit, staying(bench.states, _STEPS)).photons[..., -1].amax(dim=1)
    left = photons.unflatten(0, (-1, len(drives))) / bench.played_peaks.amax(dim=1, keepdim=True)
    ends_empty = left.quantile(_FEWEST_EMPTY, dim=0) < EMPTY
    longest = lengths[ends_empty.numpy()].max()
    return height * (np.arange(samples) < longest)


def played_within(bench: Bench, samples: int) -> np.ndarray:
    """The played pulse, ended soon enough to leave what a design may. It cannot pass its own peak."""
    heights = np.pad(bench.seen_pulse, (0, samples))[:samples]
    trials = Trials(bench, [samples], FINE_STEPS)
    step = bench.generator.grid * math.ceil(samples / bench.generator.grid / _MOST_LENGTHS)
    for end in reversed(range(0, len(np.trim_zeros(heights, "b")), step)):
        if trials.loads_of([heights]).left.max() <= 1:
            break
        heights[end:] = 0
    return heights


def _height(bench: Bench) -> float:
    """A shaped pulse's usual height can be more than the resonator could be held at."""
    height = bench.usual_height
    for _ in range(_LOWERING_ROUNDS):
        held = height * (np.arange(len(bench.seen_pulse)) < len(bench.played))
        load = float(bench.fields(held, [bench.fit.best]).photons.max()) / bench.played_peak
        if load <= _OVERSHOOT:
            break
        height /= load**0.5
    return height
