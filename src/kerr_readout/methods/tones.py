"""The tone at which each qubit's states differ: finding it, checking a stated one, and taking it out of a feedline.

Tones are in cycles a sample throughout.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kerr_readout.data.records import Records, Shots, as_traces
from kerr_readout.data.shots import FeedlineRecords, alias, centred_one_hot, stated_tones
from kerr_readout.data.units import format_frequency, parse_frequency
from kerr_readout.errors import InputError, SettingError
from kerr_readout.methods.checks.clusters import confounded
from kerr_readout.methods.frontend import as_complex, coarse, dc_level, demodulate

# Spectra are padded by so many doublings, to place a peak finely. Longer records make do with fewer.
_LONG_RECORD = 10_000
_SEARCH_DOUBLINGS = 5
_LONG_SEARCH_DOUBLINGS = 2
_LABEL_DOUBLINGS = 6
_LONG_LABEL_DOUBLINGS = 4
# Noise seldom peaks above its floor times the log of the number of samples, plus these margins.
_PEAK_MARGIN = 8
_LINE_PEAK_MARGIN = 6
# Shots from which the noise at one frequency is measured.
_NOISE_SHOTS = 256
# A record must be this long to show a tone, and hold more than this many of its cycles.
_FEWEST_SAMPLES = 16
_FEWEST_CYCLES = 3
# A ring-up also turns, at the resonator's detuning, but leaves as much power at rest. A tone leaves at most the first
# share of its peak, beyond so many floors of noise, and never the second.
_SHARE_AT_REST = 0.15
_FLOORS_AT_REST = 6
_MOST_AT_REST = 0.5
# Keeps the regression on the labels solvable when they go together, as a share of the shots.
_RIDGE = 1e-3
# A stated tone is off below this share of the peak's power. A good boxcar then errs half again as often.
_LEAST_SHARE = 0.85
# A label belongs with another qubit's tone if its own has less than this share of the power there.
_FOREIGN_SHARE = 0.2
# Enough for a tone that is typed back in to stay in phase over a long record.
_TONE_DIGITS = 6

# Labels that go together more than this would teach a qubit's method to read its neighbour's tone.
_CORRELATED = 0.3
# A tone's envelope is linear between corners. These come at this share of the distance to the nearest other tone, so
# that two bands do not overlap, up to a number that resolves any ring-up.
_BAND_SHARE = 0.8
_MOST_CORNERS = 60
# Keeps the split solvable for tones that are very close.
_BAND_RIDGE = 1e-4
# At exactly zero a front end would not mix, and a real channel would keep one component.
_SLOWEST_TONE = 1e-12


def shown_tone(cycles: float, shots: Shots) -> str:
    return format_frequency(cycles / shots.dt, shots.time_unit, _TONE_DIGITS)


def stated_cycles(train: Records, frequency: float | str) -> float:
    """One qubit's intermediate frequency, with the sign that the shots show."""
    value, unit = parse_frequency("intermediate_frequency", frequency)
    if unit and value and train.time_unit != "s":
        raise SettingError("intermediate_frequency", "is in hertz, so the spacing needs a unit too, e.g. data.dt=2ns.")
    if value and train.channels > 2:
        raise SettingError("intermediate_frequency", f"needs one channel or an I, Q pair, not {train.channels}.")
    return float(with_shown_sign(train, np.array([value * train.dt]))[0])


def with_shown_sign(shots: Shots, tones: np.ndarray) -> np.ndarray:
    """I − iQ mirrors every tone at once, so take the sign at which the states differ.

    A feedline has one sign for all its tones. Otherwise a qubit at +f could be moved to its neighbour's tone at −f.
    """
    if shots.traces.shape[2] == 1 or not tones.any():
        return abs(tones)
    if isinstance(shots, Records):
        means = shots.state_means()
        differences = means - means.mean(axis=0)
        return max(abs(tones), -abs(tones), key=lambda each: (coarse(demodulate(differences, each[0])) ** 2).sum())
    spectra = LabelSpectra.of(shots)
    return max(tones, -tones, key=lambda each: np.log1p(spectra.strengths(each)).sum())


def found_cycles(train: Records) -> float:
    """The frequency at which one qubit's states' difference turns; 0 if it is at rest or unclear."""
    if train.channels > 2 or train.samples < _FEWEST_SAMPLES:
        return 0.0
    means = train.state_means()
    doublings = _SEARCH_DOUBLINGS if train.samples < _LONG_RECORD else _LONG_SEARCH_DOUBLINGS
    size = 2 ** int(np.log2(train.samples) + doublings)
    frequencies = np.fft.fftfreq(size)
    power = train.counts @ abs(np.fft.fft(as_complex(means - means.mean(axis=0)), size)) ** 2 / (len(means) - 1)
    peak = int((power * (frequencies >= 0 if train.channels == 1 else 1)).argmax())
    tone = float(frequencies[peak])
    floor = max(np.median(power) / np.log(2), _noise_at(train, means, tone))
    at_rest = power[abs(frequencies) < abs(tone) / 2].max(initial=0)
    is_clear = power[peak] > (_PEAK_MARGIN + np.log(train.samples)) * floor
    is_turning = at_rest < min(_SHARE_AT_REST * power[peak] + _FLOORS_AT_REST * floor, _MOST_AT_REST * power[peak])
    return tone if is_clear and is_turning and abs(tone) * train.samples > _FEWEST_CYCLES else 0.0


def _amplitudes(traces: np.ndarray, tone: float) -> np.ndarray:
    return as_complex(traces) @ np.exp(-2j * np.pi * tone * np.arange(traces.shape[1]))


def _noise_at(shots: Records, means: np.ndarray, tone: float) -> float:
    """One shot's power at this frequency, about its state's mean. Coloured noise may put it far above the median."""
    some = shots.at_most(_NOISE_SHOTS)
    if len(some) <= 2 * len(means):
        return 0.0
    return float(np.mean(abs(_amplitudes(some.traces - means[some.labels], tone)) ** 2))


@dataclass(frozen=True, eq=False)
class LabelSpectra:
    """For each qubit, the power of what its label alone explains, over that spectrum's floor: (qubits, frequencies)."""

    frequencies: np.ndarray
    powers: np.ndarray
    samples: int
    channels: int

    @classmethod
    def of(cls, shots: Shots) -> "LabelSpectra":
        samples, channels = shots.traces.shape[1:]
        blocks = [centred_one_hot(labels) for labels in shots.label_table.T]
        design = np.hstack(blocks)
        flat = shots.traces.reshape(len(shots), -1)
        moments = design.T.astype(flat.dtype) @ (flat - flat.mean(axis=0))
        effects = np.linalg.solve(design.T @ design + _RIDGE * len(shots) * np.eye(design.shape[1]), moments)
        doublings = _LABEL_DOUBLINGS if samples < _LONG_RECORD else _LONG_LABEL_DOUBLINGS
        size = 2 ** int(np.log2(samples) + doublings)
        by_column = abs(np.fft.fft(as_complex(effects.reshape(-1, samples, channels)), size)) ** 2
        powers = np.add.reduceat(by_column, np.cumsum([0, *(block.shape[1] for block in blocks[:-1])]))
        powers /= np.median(powers, axis=1, keepdims=True) + 1e-300
        frequencies = np.fft.fftfreq(size)
        kept = frequencies >= (0 if channels == 1 else -1)
        return cls(frequencies[kept], powers[:, kept], samples, channels)

    def offsets(self, tone: float) -> np.ndarray:
        """How far each frequency lies from where this tone appears."""
        return alias(self.frequencies - alias(tone, self.channels), channels=2)

    def strengths(self, tones: np.ndarray) -> np.ndarray:
        """Each qubit's highest power within a cycle a record of its tone."""
        is_near = np.stack([abs(self.offsets(tone)) * self.samples < 1 for tone in tones])
        return (self.powers * is_near).max(axis=1)

    @property
    def is_clear(self) -> np.ndarray:
        """Whether each qubit's peak stands out of the noise."""
        return self.powers.max(axis=1) > 2 * (_LINE_PEAK_MARGIN + np.log(self.samples))


def line_tones(shots: FeedlineRecords) -> np.ndarray:
    """Each qubit's tone as these shots have it: the stated one, or else found."""
    samples, channels = shots.traces.shape[1:]
    if channels > 2:
        raise InputError(f"A feedline needs I and Q or one real channel, and these shots have {channels} channels.")
    if not isinstance(shots.tones, str):
        return with_shown_sign(shots, stated_tones(shots.tones, shots.dt, shots.time_unit, channels))
    if shots.tones != "auto":
        raise SettingError("data.tones", f"must be auto or a list such as [-88MHz,34MHz], got {shots.tones!r}.")
    spectra = LabelSpectra.of(shots)
    peaks = spectra.frequencies[spectra.powers.argmax(axis=1)]
    # A peak is two cycles a record wide.
    is_alone = (abs(peaks[:, None] - peaks) * samples < 2).sum(axis=1) == 1
    if not (is_found := spectra.is_clear & is_alone).all():
        raise InputError(
            f"No tone of its own shows for {shots.names[is_found.argmin()]}: the shots are too few, or its "
            "label always goes with another's. List the tones in data.tones."
        )
    return peaks


@dataclass(frozen=True)
class Misplaced:
    """A qubit's states differ at the tone `shown`, and not at its own. That may be at, or near, a `neighbour`'s."""

    shown: float
    neighbour: int | None


def misplaced_tones(shots: Shots, tones: np.ndarray) -> list[Misplaced | None]:
    """For each qubit, where its states differ if that is clearly not at its tone."""
    samples, channels = shots.traces.shape[1:]
    if samples < _FEWEST_SAMPLES or channels > 2 or not tones.any():
        return [None] * len(tones)
    spectra = LabelSpectra.of(shots)
    offsets = np.stack([spectra.offsets(tone) for tone in tones])
    owners = abs(offsets).argmin(axis=0)
    # Labels that go together show at each other's tones by rights.
    is_confounded = confounded(shots.label_table)
    found: list[Misplaced | None] = []
    for qubit, (own, power) in enumerate(zip(shots.by_qubit(), spectra.powers, strict=True)):
        peak = int((power * (owners == qubit)).argmax())
        if power[peak] < _FOREIGN_SHARE * power.max() and not is_confounded[qubit]:
            peak = int(power.argmax())
        share = power[abs(offsets[qubit]).argmin()] / (power[peak] + 1e-300)
        is_off = share < _LEAST_SHARE and spectra.is_clear[qubit]
        if is_off and _is_significant(own, spectra.frequencies[peak], 1 - share):
            owner = int(owners[peak])
            shown = _beside(tones[owner], offsets[owner, peak], channels)
            found.append(Misplaced(shown, None if owner == qubit else owner))
        else:
            found.append(None)
    return found


def _is_significant(shots: Records, tone: float, share: float) -> bool:
    """Whether this share of the states' difference at a frequency is more than the noise there could give."""
    means = shots.state_means()
    power = shots.counts @ abs(_amplitudes(means - means.mean(axis=0), tone)) ** 2 / (len(means) - 1)
    return bool(share * power > (_PEAK_MARGIN + np.log(shots.samples)) * _noise_at(shots, means, tone))


def _beside(tone: float, offset: float, channels: int) -> float:
    """The frequency in a tone's own Nyquist zone whose alias lies at this offset from the tone's."""
    is_mirrored = channels == 1 and alias(tone, channels=2) < 0
    return float(tone - offset if is_mirrored else tone + offset)


def misplacement_remark(shots: Shots, tone: float, misplaced: Misplaced, advice: str) -> str:
    return (
        f"The states differ at {shown_tone(misplaced.shown, shots)}, not at the tone of {shown_tone(tone, shots)}. "
        f"{advice}"
    )


class Channel(NamedTuple):
    """One qubit's shots, its tone in cycles a sample, and the mean trace of the other tones (samples, channels)."""

    shots: Records
    tone: float
    foreign: np.ndarray | None


class _ToneSplitter:
    """Splits traces into one slowly varying signal at each tone, by least squares."""

    def __init__(self, tones: np.ndarray, samples: int, channels: int) -> None:
        times = np.arange(samples)
        self.bases = []
        for index, tone in enumerate(tones):
            nearest = alias(np.delete(tones, index) - tone, channels=1).min(initial=1)
            corners = int(np.clip(_BAND_SHARE * samples * nearest, 2, _MOST_CORNERS))
            tents = np.stack([np.interp(times, np.linspace(0, samples - 1, corners), row) for row in np.eye(corners)])
            waves = tents * np.exp(2j * np.pi * tone * times)
            self.bases.append(as_traces(np.vstack([waves, 1j * waves]))[..., :channels].reshape(2 * corners, -1))
        joined = np.vstack(self.bases)
        gram = joined @ joined.T
        self.solver = np.linalg.solve(gram + _BAND_RIDGE * np.diag(np.diag(gram) + 1e-9), joined)
        self.edges = np.cumsum([len(basis) for basis in self.bases])[:-1]

    def split(self, traces: np.ndarray) -> list[np.ndarray]:
        amounts = np.split(traces.reshape(len(traces), -1) @ self.solver.T, self.edges, axis=1)
        return [(own @ basis).reshape(traces.shape) for own, basis in zip(amounts, self.bases, strict=True)]


def demultiplex(shots: FeedlineRecords, tones: np.ndarray) -> list[Channel]:
    samples, channels = shots.traces.shape[1:]
    splitter = _ToneSplitter(alias(tones, channels), samples, channels)
    mean = shots.traces.mean(axis=0, keepdims=True, dtype=float)
    pulses = np.concatenate(splitter.split(mean - dc_level(mean, cycles=1.0)))
    return [
        Channel(_decorrelated(shots, qubit, splitter), float(tone) or _SLOWEST_TONE, pulses.sum(axis=0) - pulses[qubit])
        for qubit, tone in enumerate(tones)
    ]


def _decorrelated(shots: FeedlineRecords, qubit: int, splitter: _ToneSplitter) -> Records:
    """One qubit's shots, with each neighbour that follows its label moved to the state it had in another shot."""
    correlations = abs(np.corrcoef(shots.labels.T)).reshape(shots.qubits, -1)[qubit]
    shuffle = np.random.default_rng(0).permutation(len(shots))
    traces = shots.traces
    for other in np.flatnonzero(correlations > _CORRELATED).tolist():
        if other == qubit:
            continue
        neighbour = shots.qubit(other)
        means = neighbour.state_means()
        signals = splitter.split(means - means.mean(axis=0))[other].astype(traces.dtype)
        traces = traces + signals[neighbour.labels[shuffle]] - signals[neighbour.labels]
    return replace(shots.qubit(qubit), traces=traces)
