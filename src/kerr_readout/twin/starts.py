"""First guesses of the resonator. The mean traces have many local optima, and a wrong one is a silent failure.

A coarse search tries plain resonators under a square pulse, each with its κ and delay. For all of them and several
starts at once, the shifts and the amplitudes are fitted in turn. The amplitudes are three complex numbers: the drive,
what reaches the output directly, and the offset.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerr_readout.twin.noise import Noise
from kerr_readout.twin.resonator import LEAST_VARIANCE, OWN_CORNERS, Resonator, Response, as_fields, observed
from kerr_readout.twin.resonator_update import LOG_FILTER_RATIO, LOG_RISE, USUAL_RINGING

# The search reads only this share of the record, so that a pulse may end early.
_SEARCHED = 0.6
# κ times the record; the delays, of which the last is this share of the record; and the shifts, in κ.
_RINGINGS = np.geomspace(4, 64, 7)
_DELAYS = 8
_LATEST_DELAY = 1 / 3
_SHIFTS = 0.6 * np.sinh(np.linspace(-2.6, 2.6, 53))
# The drive starts at each of so many phases, somewhat taller than the traces.
_PHASES = 4
_FIRST_HEIGHT = 1.5
_ITERATIONS = 4
_RIDGE = 1e-4
_KEPT = 3
_LARGEST_THROUGH = 2.0

# The first prior variances, by the squares of the states' separation and of the common pulse's height. The offset is
# free, the drive's steps add up to twice the separation, and the rest is small.
_OFFSET_VARIANCE = 100.0
_DRIVE_VARIANCE = 4.0
_BACKGROUND_VARIANCE = 0.02
_OWN_VARIANCE = 1e-3
# The factor on the background's in a second try.
_FREER_BACKGROUND = 15.0
# Away from the edge of a square pulse, steps keep this share of that. The edge itself may fall in so many bins.
_OFF_EDGE_SHARE = 0.2
_EDGE_BINS = 3
# With no shape assumed, the outermost states lie this many κ from the tone, and c is one of these.
_USUAL_SHIFT = 0.45
_USUAL_THROUGH = (0j, -1 + 0j)
# A Purcell filter this narrow is too far from none for a fit to walk there.
_NARROW_FILTER_RATIO = 0.5
# The noise suggests a phase-sensitive amplifier if its fast part, which no jump can mimic, is squeezed by more than
# this. Its slow part is the amplifier's own, and gives the first guess.
_LEAST_SQUEEZE = 0.03
_MOST_SQUEEZE = 0.8
_FAST_SHAPE = np.array([1, -1])
_SLOW_SHAPE = np.ones(4)
_LEAST_CORRELATION = 0.2
_MOST_CORRELATION = 0.9


class SquarePulse(NamedTuple):
    kappa: float
    shifts: np.ndarray
    through: complex
    delay: int


def square_pulses(fields: np.ndarray, components: int) -> list[SquarePulse]:
    """The best few for these complex (states, bins), each with another κ."""
    record = fields.shape[1]
    fields = fields[:, : round(_SEARCHED * record)]
    latest = int(_LATEST_DELAY * record)
    cases = np.meshgrid(_RINGINGS / record, np.arange(0, latest, max(1, latest // _DELAYS)))
    kappas, delays = (each.ravel() for each in cases)
    since = np.maximum(np.arange(fields.shape[1]) + 0.5 - delays[:, None], 0)
    poles = 0.5 + 1j * _SHIFTS[:, None]
    rings = ((1 - np.exp(-poles * (kappas[:, None] * since)[:, None])) / (2 * poles)).astype(np.complex64)
    is_on = (since > 0)[:, None, None]

    amplitudes = np.tile(_first_amplitudes(fields, components), (len(kappas), 1, 1))
    for _ in range(_ITERATIONS):
        shifts = _best_shifts(fields, rings, is_on, amplitudes, components)
        chosen = rings[np.arange(len(kappas))[:, None, None], shifts]
        amplitudes, explained = _best_amplitudes(fields, chosen, is_on, components)

    found: dict[float, SquarePulse] = {}
    for case in np.argsort(-explained.max(axis=1)):
        start = explained[case].argmax()
        drive, direct, _ = amplitudes[case, start]
        through = direct / drive if drive else 0j
        through /= max(1, abs(through) / _LARGEST_THROUGH)
        kappa = kappas[case]
        found.setdefault(kappa, SquarePulse(kappa, kappa * _SHIFTS[shifts[case, start]], through, delays[case]))
    return list(found.values())[:_KEPT]


def _first_amplitudes(fields: np.ndarray, components: int) -> np.ndarray:
    """(starts, 3). One channel cannot tell a trace from its mirror image, so half the circle is enough there."""
    offset = fields[:, 0].mean()
    drives = _FIRST_HEIGHT * abs(fields - offset).max() * np.exp(1j * np.pi * components * np.arange(_PHASES) / _PHASES)
    return np.array([[drive, through * drive, offset] for through in (0, -1) for drive in drives])


def _best_shifts(
    fields: np.ndarray, rings: np.ndarray, is_on: np.ndarray, amplitudes: np.ndarray, components: int
) -> np.ndarray:
    """Indices into `_SHIFTS`, (cases, starts, states), from each one's ring-up `rings` (cases, shifts, bins)."""
    drive, direct, offset = np.moveaxis(amplitudes[..., None, None], 2, 0)
    left = fields - offset - direct * is_on
    left = (left if components == 2 else left.real).astype(np.complex64)
    overlaps = (drive * (left.conj() @ rings.mT[:, None])).real
    powers = abs(drive) ** 2 * (abs(rings) ** 2).sum(axis=2)[:, None, None]
    if components == 1:
        powers = (powers + (drive**2 * (rings**2).sum(axis=2)[:, None, None]).real) / 2
    return (2 * overlaps - powers).argmax(axis=3)


def _best_amplitudes(
    fields: np.ndarray, rings: np.ndarray, is_on: np.ndarray, components: int
) -> tuple[np.ndarray, np.ndarray]:
    """By least squares, for `rings` (cases, starts, states, bins); with the power that they explain."""
    shapes = np.stack(np.broadcast_arrays(rings, is_on, True), axis=2).reshape(*rings.shape[:2], -1, fields.size)
    columns = observed(np.concatenate([shapes, np.complex64(1j) * shapes], axis=2), components)
    wanted = observed(fields, components).ravel().astype(np.float32)
    gram = (columns @ columns.mT).astype(float) + _RIDGE * len(wanted) * np.eye(columns.shape[2])
    moments = columns @ wanted
    solved = np.linalg.solve(gram, moments[..., None])[..., 0]
    real, imaginary = np.split(solved, 2, axis=2)
    return real + 1j * imaginary, (solved * moments).sum(axis=2)


def guesses(means: np.ndarray, noise: Noise, components: int, is_lopsided: bool) -> list[Resonator]:
    """Some for a square pulse, from a search; and some that assume no shape, with the shifts in either order."""
    may_squeeze = components == 2 and (is_lopsided or abs(_squeeze_of(noise, _FAST_SHAPE)) > _LEAST_SQUEEZE)
    amplifier_time = _correlation_time(noise) if may_squeeze else 0.0
    delay = amplifier_time or np.exp(LOG_RISE.centre)
    response = Response(
        kappa=USUAL_RINGING * components / means.shape[1],
        shifts=np.zeros(len(means)),
        through=0j,
        filter_ratio=np.exp(LOG_FILTER_RATIO.centre),
        rise=delay,
        blur=delay,
        squeeze=_squeeze_of(noise, _SLOW_SHAPE) if may_squeeze else 0j,
    )
    fields = response.unamplified(as_fields(means, components))
    plain = replace(_undriven(response, fields, components), may_squeeze=may_squeeze, amplifier_time=amplifier_time)
    square = [_of_square_pulse(plain, pulse) for pulse in square_pulses(fields, components)]
    shapeless = _of_any_pulse(plain, fields)
    filtered = [
        replace(each, response=replace(each.response, filter_ratio=_NARROW_FILTER_RATIO))
        for each in (square[0], *shapeless)
    ]
    beside_a_pulse = [_with_free_background(each, fields) for each in shapeless if not each.response.through]
    return [*square, *shapeless, *filtered, *beside_a_pulse]


def with_freer_background(start: Resonator) -> Resonator:
    variances = start.variances.copy()
    variances[start.background_steps] *= _FREER_BACKGROUND
    return replace(start, variances=variances)


def _with_free_background(start: Resonator, fields: np.ndarray) -> Resonator:
    """For a tall common pulse that did not pass the resonator. It would draw the fit away from the states."""
    variances = start.variances.copy()
    variances[start.background_steps] += np.mean(abs(np.diff(fields.mean(axis=0))) ** 2)
    return replace(start, variances=variances)


def _squeeze_of(noise: Noise, shape: np.ndarray) -> complex:
    """Of the last bins, weighted by `shape`. An amplifier squeezes round noise as it does a signal."""
    weights = np.kron(shape, np.eye(2))
    last = slice(-weights.shape[1], None)
    variances, axes = np.linalg.eigh(weights @ noise.fast[last, last] @ weights.T)
    narrow, wide = np.sqrt(variances)
    return min((wide - narrow) / (wide + narrow), _MOST_SQUEEZE) * complex(*axes[:, 1]) ** 2


def _correlation_time(noise: Noise) -> float:
    """In bins, or zero if too short to measure. White noise adds only at no lag, so it comes from the next two."""
    blocks = noise.fast.reshape(len(noise.fast) // 2, 2, -1, 2)
    second, first, power = blocks[-1, :, -3:].trace(axis1=0, axis2=2)
    if min(first / power, second / first if first else 0) < _LEAST_CORRELATION:
        return 0.0
    return float(-1 / np.log(min(second / first, _MOST_CORRELATION)))


def _undriven(response: Response, fields: np.ndarray, components: int) -> Resonator:
    states, bins = fields.shape
    common = fields.mean(axis=0)
    separation = np.sqrt(np.mean(abs(fields - common) ** 2))
    height = np.ptp(common.real) + np.ptp(common.imag)
    groups = [
        np.full(1, _OFFSET_VARIANCE * (separation + height) ** 2),
        np.full(bins, _DRIVE_VARIANCE * separation**2 / bins),
        np.full(bins, _BACKGROUND_VARIANCE * height**2 / bins),
        np.full(states * OWN_CORNERS, _OWN_VARIANCE * separation**2),
    ]
    variances = np.concatenate(groups) + LEAST_VARIANCE / 2
    return Resonator(response, np.zeros(len(variances), complex), variances, bins, components)


def _of_square_pulse(plain: Resonator, pulse: SquarePulse) -> Resonator:
    variances = plain.variances.copy()
    variances[plain.drive_steps] *= _OFF_EDGE_SHARE
    variances[plain.background_steps] *= _OFF_EDGE_SHARE
    edge = slice(max(0, pulse.delay - 1), pulse.delay - 1 + _EDGE_BINS)
    variances[plain.drive_steps][edge] = variances[0] / _OFFSET_VARIANCE
    response = replace(plain.response, kappa=pulse.kappa, shifts=pulse.shifts, through=pulse.through)
    return replace(plain, response=response, variances=variances)


def _of_any_pulse(plain: Resonator, fields: np.ndarray) -> list[Resonator]:
    """The states take their order along their widest separation. One channel cannot show its direction."""
    separations = observed(fields - fields.mean(axis=0), plain.components)
    along = np.linalg.svd(separations, full_matrices=False)[0][:, 0]
    shifts = _USUAL_SHIFT * plain.response.kappa * np.linspace(-1, 1, len(fields))[np.argsort(np.argsort(along))]
    return [
        replace(plain, response=replace(plain.response, shifts=sign * shifts, through=through))
        for sign in (-1, 1)[: plain.components]
        for through in _USUAL_THROUGH
    ]
