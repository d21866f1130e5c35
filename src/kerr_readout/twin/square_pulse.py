"""A coarse search for the plain resonator under a square pulse that best gives some mean traces.

Each case is a κ and a delay. For all cases and several starts at once, the shifts and the amplitudes are fitted in
turn. The amplitudes are three complex numbers: the drive, what reaches the output directly, and the offset.
"""

from typing import NamedTuple

import numpy as np

from kerr_readout.twin.resonator import observed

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
_ROUNDS = 4
_RIDGE = 1e-4
_KEPT = 3
_LARGEST_THROUGH = 2.0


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
    for _ in range(_ROUNDS):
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
