"""Mistakes of a set-up that give a wrong fidelity with no error. Every fit and refit looks for them, on each qubit."""

from dataclasses import replace

import numpy as np

from kerr_readout.classifier.alignment import coarse
from kerr_readout.classifier.confounding import confounding_remarks
from kerr_readout.classifier.frontend import demodulate
from kerr_readout.classifier.whitening import imbalance
from kerr_readout.records.averages import SUSPICIOUS_SEPARATION, separation
from kerr_readout.records.records import Records
from kerr_readout.records.shots import Shots, by_qubit, centred_one_hot, label_table
from kerr_readout.records.units import SIMULATION_UNIT

# These many shots settle each question, and more would only cost time.
_SAMPLE_SHOTS = 500
_DRIFT_SHOTS = 4000

# A rail holds at least this many samples, and this many more than twice the next value in.
_FEWEST_RAILED = 10
# A channel that is constant for more than this share of its samples is unused, and not clipped.
_MOST_RAILED = 0.9
# The share of traces, and of integrated points, that must touch a rail.
_RAILED_TRACES = 0.05
_RAILED_POINTS = 0.01

# I and Q differ in gain if their noise differs by this factor.
_UNEQUAL = 2.0

# States are in blocks if they last this many shots on average.
_BLOCK_LENGTH = 16
# Each state needs this many shots, for two in each quarter.
_FEWEST_SHOTS = 8
_QUARTERS = 4
# Drift must be this many standard errors, and this share of the states' difference.
_SIGNIFICANCE = 5.0
_SHARE = 0.2
# No pulse tells the states apart within this share of a record that has at least this many samples.
_START = 0.03
_FEWEST_SAMPLES = 16


def find_mistakes(given: Shots, usable: Shots, tones: np.ndarray) -> list[list[str]]:
    """Each qubit's warnings. `usable` is the `given` shots with their faults mended; `tones` are in cycles a sample."""
    # All qubits pass through one converter.
    clipped = clipping(by_qubit(given)[0])
    together = confounding_remarks(usable)
    common = [*clipped, *(averaging(usable) if isinstance(usable, Records) else [])]
    common += unequal_quadratures(by_qubit(usable)[0]) if tones.any() else []
    return [[*drift_in_blocks(usable, qubit, tone), *common, *together[qubit]] for qubit, tone in enumerate(tones)]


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


def drift_in_blocks(shots: Shots, qubit: int, tone: float) -> list[str]:
    """With a qubit's states recorded one after the other, whatever drifts is read as the state."""
    whole = by_qubit(shots)[qubit]
    # Numbered by row, to find each chosen shot's other labels.
    rows = replace(whole, numbers=None).at_most(_DRIFT_SHOTS).shot_numbers
    rows = rows[np.argsort(whole.shot_numbers[rows], kind="stable")]
    labels = label_table(shots)[rows]
    if np.bincount(whole.labels[rows]).min() < _FEWEST_SHOTS or not _is_in_blocks(labels[:, qubit]):
        return []
    own = whole[rows]
    # The baseline drifts in the raw samples, and a tone's height and phase once it is mixed down.
    views = [own, replace(own, traces=demodulate(own.traces, tone))] if tone else [own]
    sign = next(filter(None, (_sign_of_drift(view, labels) for view in views)), None)
    if not sign:
        return []
    return [
        f"The states were recorded in blocks, and {sign}. Drift may be passing for the state, and then every fidelity "
        "here is too high. Record the states interleaved, shot by shot."
    ]


def _runs(labels: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(labels)))


def _is_in_blocks(labels: np.ndarray) -> bool:
    return _runs(labels) <= max(len(np.unique(labels)), 1 + len(labels) / _BLOCK_LENGTH)


def _sign_of_drift(shots: Records, all_labels: np.ndarray) -> str | None:
    """Of one qubit's shots in the order of acquisition, with every qubit's labels."""
    smoothed = replace(shots, traces=coarse(shots.traces).astype(float))
    means = smoothed.state_means()
    least = _SHARE * np.linalg.norm(means - means.mean(axis=0), axis=(0, 2)).max()
    wander, significance = _wander(smoothed.traces.mean(axis=1), shots.labels, all_labels)
    if significance > _SIGNIFICANCE and wander > least:
        return "the signal moves within each block"
    start = shots.traces[:, : max(1, round(_START * shots.samples))].mean(axis=1, dtype=float)
    apart, significance = _contrast(start, shots.labels)
    if shots.samples >= _FEWEST_SAMPLES and significance > _SIGNIFICANCE and apart > least:
        return "they differ in the very first samples, before a pulse could tell them apart"
    return None


def _wander(points: np.ndarray, own_labels: np.ndarray, all_labels: np.ndarray) -> tuple[float, float]:
    """How far the points move over one of this qubit's blocks, and how significantly.

    A neighbour's pull must not pass for drift, so only the movement between two changes of any block counts.
    """
    in_blocks = [_is_in_blocks(labels) for labels in all_labels.T]
    blocks = np.unique(all_labels[:, in_blocks], axis=0, return_inverse=True)[1].ravel()
    quarters = np.empty(len(points), int)
    for block, count in enumerate(np.bincount(blocks)):
        quarters[blocks == block] = _QUARTERS * np.arange(count) // count
    design = np.column_stack([np.ones(len(points)), *map(centred_one_hot, (blocks, *all_labels.T))])
    residuals = points - design @ np.linalg.lstsq(design, points)[0]
    groups = np.unique(_QUARTERS * own_labels + quarters, return_inverse=True)[1]
    wander, significance = _contrast(residuals, groups)
    return wander * _runs(blocks) / _runs(own_labels), significance


def _contrast(values: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """How far the groups' means lie from their centre, and that in standard deviations of what chance gives."""
    counts = np.bincount(groups)
    means = np.stack([values[groups == group].mean(axis=0) for group in range(len(counts))])
    noise = np.mean((values - means[groups]) ** 2) + 1e-300
    freedom = (len(counts) - 1) * values.shape[1]
    chi_square = counts @ ((means - values.mean(axis=0)) ** 2).sum(axis=1) / noise
    return float(np.linalg.norm(means - means.mean(axis=0))), float(chi_square**0.5 - freedom**0.5)
