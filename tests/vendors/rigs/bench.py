"""What the rigs share: resonators on a line, and the two visits that a test pays to a vendor's environment.

A rig is one instrument's signal path, from the vendor's source and docs, under the vendor's real package. Nothing here
imports kerr_readout.
"""

import gc
import json
import os
import runpy
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

gc.disable()  # a rig's run is short, and the vendors' packages are large
CABLE_NS, PULSE_NS, RING_NS = 170, 400, 50
# The share of the pulse that passes the resonator by.
THROUGH = 0.7
# The noise is so many counts in each quadrature of a 1 ns sample, which gives a few per cent of errors.
AMPLITUDE, NOISE, OFFSET = 30, 170, 25 - 40j


@cache
def _mean_signal(tones, levels, first, step, samples):
    times = first + step * np.arange(samples)
    since = np.clip(times - CABLE_NS, 0, None)
    signal = OFFSET
    for place, (tone, level) in enumerate(zip(tones, levels, strict=True)):
        rate = (1 + 1j * (0.8 - 1.6 * level)) / RING_NS
        field = (1 - np.exp(-rate * since)) / (RING_NS * rate) * (since < PULSE_NS) + THROUGH * (since > 0)
        signal = signal + AMPLITUDE * field * np.exp(2e-9j * np.pi * tone * (times - CABLE_NS) + 1j * (1 + place))
    return signal


@cache
def _hiss(shot, samples):
    """Of unit variance in each quadrature. Every case meets the same, so it is drawn once."""
    return np.random.default_rng(shot).standard_normal(2 * samples).view(complex)


def arriving(case, levels, shot, times):
    """I + iQ at the converter in counts, `times` ns after the pulse began. Its oscillator began at zero then."""
    step = times[1] - times[0]
    hiss = NOISE / step**0.5 * _hiss(shot, len(times))
    return _mean_signal(tuple(case.tones), tuple(levels), times[0], step, len(times)) + hiss


def levels_of(case, states):
    return [case.states.index(states[qubit]) for qubit in case.qubits]


def refuses(words, call, *arguments, **options):
    try:
        call(*arguments, **options)
    except ValueError as error:
        assert words in str(error), error
    else:
        raise AssertionError(f"{call.__name__} did not refuse with {words!r}")


def keeps_whole_rounds(script, acquire, rounds):
    """`acquire(path)` is to fail through `failing_after`, with so many rounds done."""
    refuses("own trouble", acquire, "part.npz")
    with np.load("part.npz") as part:
        assert sorted(part["labels"].tolist()) == sorted(rounds * script.ROUND)
        assert len(part["traces_0"]) == rounds * len(script.ROUND)


def failing_after(calls, function):
    allowed = iter(range(calls))

    def failing(*arguments, **options):
        if next(allowed, None) is None:
            raise ValueError("the lab's own trouble")
        return function(*arguments, **options)

    return failing


def _no_network(event, arguments):
    if event in ("socket.connect", "socket.sendto", "socket.getaddrinfo"):
        raise AssertionError(f"{event} {arguments[1:]}: nothing may connect to anything")


def _module(path):
    return SimpleNamespace(**runpy.run_path(path))


def serve(acquire, read, integrate, cut, play):
    """Take each case's shots; or, on the second visit, read the same shots with what was exported from them.

    `acquire` runs the acquisition script, and `integrate` gives points (shots, qubits) in its place. `read` and `cut`
    give the instrument's labels (shots, qubits), and for each qubit its results from before the threshold.
    Where a case has a designed pulse, `play` gives its samples as the vendor holds them, in full scale, and their step.
    """
    sys.addaudithook(_no_network)
    visit, *folders = sys.argv[1:]
    for folder in folders:
        os.chdir(folder)
        case = SimpleNamespace(**json.loads(Path("case.json").read_text()))
        if visit == "take" and case.points:
            np.save("points.npy", integrate(case, np.load("prepared.npy")))
        elif visit == "take":
            acquire(case, _module("script/acquire.py"))
        else:
            prepared = np.load("prepared.npy")
            loader = _module(f"export/load_{'thresholds' if case.points else 'weights'}.py")
            labels, results = (cut if case.points else read)(case, loader, prepared)
            np.savez("read.npz", *results, labels=labels)
            if Path("waveforms.py").exists():
                samples, step = play(case, _module("waveforms.py"))
                np.savez("played.npz", samples=samples, step=step)
