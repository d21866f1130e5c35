"""Mistakes of a set-up that give a wrong fidelity with no error. Every fit and refit looks for them, on each qubit."""

import numpy as np

from kerr_readout.classifier.blocks import drift_between_blocks
from kerr_readout.classifier.confounding import confounding_remarks
from kerr_readout.classifier.whitening import imbalance
from kerr_readout.records.averages import SUSPICIOUS_SEPARATION, separation
from kerr_readout.records.records import Records
from kerr_readout.records.shots import Shots, by_qubit
from kerr_readout.records.units import SIMULATION_UNIT

# These many shots settle each question, and more would only cost time.
_SAMPLE_SHOTS = 500

# A rail holds at least this many samples, and this many more than twice the next value in.
_FEWEST_RAILED = 10
# A channel that is constant for more than this share of its samples is unused, and not clipped.
_MOST_RAILED = 0.9
# The share of traces, and of integrated points, that must touch a rail.
_RAILED_TRACES = 0.05
_RAILED_POINTS = 0.01

# I and Q differ in gain if their noise differs by this factor.
_UNEQUAL = 2.0


def find_mistakes(given: Shots, usable: Shots, tones: np.ndarray) -> tuple[list[list[str]], list[float]]:
    """Each qubit's warnings, and what a drift between blocks may add to its fidelity.

    `usable` is the `given` shots with their faults mended, and `tones` are in cycles a sample.
    """
    # All qubits pass through one converter.
    clipped = clipping(by_qubit(given)[0])
    together = confounding_remarks(usable)
    common = [*clipped, *(averaging(usable) if isinstance(usable, Records) else [])]
    common += unequal_quadratures(by_qubit(usable)[0]) if tones.any() else []
    drifts = [drift_between_blocks(usable, qubit, tone) for qubit, tone in enumerate(tones)]
    remarks = [[*drift.remarks, *common, *own] for drift, own in zip(drifts, together, strict=True)]
    return remarks, [drift.gain for drift in drifts]


def averaging(shots: Records) -> list[str]:
    """Means of many shots pass for single ones of a fidelity that no qubit has."""
    apart = 0 if shots.time_unit == SIMULATION_UNIT else separation(shots.at_most(_SAMPLE_SHOTS))
    if apart < SUSPICIOUS_SEPARATION:
        return []
    return [
        "These look like averages and not single shots: the states lie over "
        f"{SUSPICIOUS_SEPARATION:g} widths of the noise apart, and nothing lies between. If so, every fidelity here is "
        "too high. Record single shots; or for a file of mean traces, set data.averaged=true."
    ]


def unequal_quadratures(shots: Records) -> list[str]:
    """The front end evens out the channels, unless it must mix them to take a tone out."""
    ratio = imbalance(shots.at_most(_SAMPLE_SHOTS))
    if ratio < _UNEQUAL:
        return []
    return [
        f"The noise of I and of Q differs by a factor of {ratio:.2g}, and taking the tone out mixes the two, so the "
        "weaker is mostly lost. If their gains differ, scale them alike."
    ]


def clipping(shots: Records) -> list[str]:
    """Noise thins out towards its extremes, so a pile of samples on the very last value is a rail."""
    traces = shots.at_most(_SAMPLE_SHOTS).traces
    railed = np.zeros(traces.shape, bool)
    rails = set()
    for channel in range(shots.channels):
        values = traces[..., channel]
        for extreme in (np.max, np.min):
            is_on = values == extreme(values)
            if is_on.sum() < _FEWEST_RAILED or is_on.mean() > _MOST_RAILED:
                continue
            is_common = is_on.any(axis=1).mean() > (_RAILED_TRACES if shots.samples > 1 else _RAILED_POINTS)
            if is_common and is_on.sum() > _FEWEST_RAILED + 2 * (values == extreme(values[~is_on])).sum():
                railed[..., channel] |= is_on
                rails.add(float(extreme(values)))
    if not rails:
        return []
    places = " or ".join(f"{rail:g}" for rail in sorted(rails))
    return [
        f"The ADC seems to be clipped: {railed.mean():.2%} of the samples sit at {places}. "
        "Lower the gain ahead of it, or the readout power."
    ]
