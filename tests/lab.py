"""Lab-like shots that owe nothing to the package's simulator."""

import numpy as np
from scipy.signal import lfilter

import kerr_readout as kr

TONES, NAMED = (-0.2, 0.05, 0.15), ["-100MHz", "25MHz", "75MHz"]


def lab_shots(
    shots, states=2, samples=300, noise=5.0, colour=0.5, lifetime=12.0, delay=0.05, ring=0.1, tone=0.0, seed=0
):
    """Complex traces in ADC counts, and labels. Times are shares of the record; `tone` is in cycles a sample."""
    random = np.random.default_rng(seed)
    labels = random.permutation(np.arange(shots) % states)
    time = np.arange(samples) / samples
    level = labels[:, None] - (time > random.exponential(lifetime, (shots, 1)) / np.maximum(labels, 1)[:, None])
    poles = 1 + 1j * (0.7 - 1.4 * np.arange(states))
    decays = np.exp(-1 / (ring * samples) * poles)
    fills = 2 * (1 - decays) / poles
    field, level = np.zeros((samples, shots), complex), np.maximum(level, 0).T
    for sample in range(max(1, int(delay * samples)), samples):
        field[sample] = field[sample - 1] * decays[level[sample]] + fills[level[sample]]
    white = random.normal(size=(shots, samples)) + 1j * random.normal(size=(shots, samples))
    hiss = noise * (1 - colour) * lfilter([1], [1, -colour], white, axis=1)
    carrier = np.exp(2j * np.pi * tone * np.arange(samples) + 0.8j)
    return 180 * (np.ascontiguousarray(field.T) * carrier + hiss) + (410 - 260j), labels


def feedline_shots(labels, tones, samples=120, noise=2.0, pull=0.0, seed=0):
    """Several resonators on one line; `tones` in cycles a sample. Each is pulled by the level of the one before."""
    random, time = np.random.default_rng(seed), np.arange(samples)
    detuning = (0.7 - 1.4 * labels + pull * np.roll(labels, 1, axis=1))[..., None]
    fields = (1 - np.exp(-(1 + 1j * detuning) * time / (0.1 * samples))) / (1 + 1j * detuning)
    carriers = np.exp(2j * np.pi * np.outer(tones, time) + 1j * np.arange(len(tones))[:, None])
    hiss = random.normal(size=(len(labels), samples)) + 1j * random.normal(size=(len(labels), samples))
    return (200 * ((fields * carriers).sum(axis=1) + noise * hiss) + (90 - 40j)).round()


def random_levels(shots, qubits, levels=2, seed=0):
    return np.random.default_rng([seed, 1]).integers(levels, size=(shots, qubits))


def line(shots, seed=0, tones=NAMED, levels=2, labels=None, real=False, cycles=TONES, **options):
    labels = random_levels(shots, len(cycles), levels, seed) if labels is None else labels
    traces = feedline_shots(labels, cycles, seed=seed, **options)
    return kr.FeedlineRecords.from_arrays(traces.real if real else traces, labels, "2ns", tones)


def lab_records(shots, **options):
    return kr.Records.from_arrays(*lab_shots(shots, **{"samples": 40, "noise": 2} | options), "2ns")
