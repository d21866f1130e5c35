"""A qubit's shots in their own units, as integrated points with their best straight cut."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerr_readout.data.records import Records
from kerr_readout.errors import InputError
from kerr_readout.export.linear import Cut, cut_of, degrees_of
from kerr_readout.methods.baselines.mixture import Mixture
from kerr_readout.methods.classifier import fit_prepared
from kerr_readout.methods.frontend import Frontend
from kerr_readout.methods.preparation import prepare
from kerr_readout.tasks.comparison import QubitResult
from kerr_readout.tasks.plan import MIXTURE

# More training shots than this no longer move a centre.
_CENTRE_SHOTS = 4000


class Points(NamedTuple):
    states: tuple[str, ...]
    points: np.ndarray  # (shots, 1 or 2)
    labels: np.ndarray
    centres: np.ndarray
    axis: np.ndarray  # the unit vector along which the states are told apart
    threshold: float | None  # for two states: the second lies where point · axis is above it

    @property
    def angle(self) -> float:
        return degrees_of(self.axis)


def integrated_points(qubit: QubitResult) -> Points:
    """Held-out shots averaged up to the boxcar's readout time. All the rest comes from the training shots."""
    frontend = qubit.prepared.frontend
    timed = qubit.methods.get("boxcar", qubit.methods[qubit.main])
    end = max(timed.calibration.readout_end, frontend.start + frontend.width)

    def integrated(shots: Records) -> np.ndarray:
        return in_own_units(frontend)(shots.traces[:, :end], dtype=float).mean(axis=1)[:, :2]

    train = qubit.prepared.raw.at_most(_CENTRE_SHOTS)
    known = integrated(train)
    centres = np.stack([np.median(known[train.labels == state], axis=0) for state in range(len(train.states))])
    axis = np.linalg.svd(centres - centres.mean(axis=0))[2][0]
    axis *= np.sign(axis @ (centres[-1] - centres[0])) or 1
    cut = _best_cut(qubit, replace(train, traces=known[:, None])) if len(centres) == 2 else None
    held_out = sound_shots(qubit)
    return Points(train.states, integrated(held_out), held_out.labels, centres, *(cut or (axis, None)))


def _best_cut(qubit: QubitResult, points: Records) -> Cut | None:
    """Through the training shots' points. Where the run has a mixture of just these, it is the cut that exports."""
    mixture = qubit.methods.get(MIXTURE)
    if not isinstance(mixture, Mixture) or (mixture.samples, mixture.channels) != points.traces.shape[1:]:
        try:
            mixture = fit_prepared(Mixture(), prepare(points, calibrate=True))
        except InputError:
            return None
    return cut_of(mixture.straightened())


def in_own_units(frontend: Frontend) -> Frontend:
    """Only the gate, the demodulation and the binning."""
    offset = frontend.offset * bool(frontend.cycles)
    return replace(frontend, offset=offset, centre=0 * frontend.centre, axes=np.eye(frontend.components), pulse=None)


def as_measured(frontend: Frontend, conditioned: np.ndarray) -> np.ndarray:
    """The front end's output in the shots' own units, though still gated, demodulated and binned."""
    measured = conditioned @ np.linalg.inv(frontend.axes) + frontend.shift(conditioned.shape[1])
    return measured + (0 if frontend.cycles else frontend.offset)


def sound_shots(qubit: QubitResult) -> Records:
    shots = Records.concatenate([part for part, _ in qubit.held_out])
    traces, _, lost = qubit.prepared.screening.guard.screen(shots.traces)
    mended = replace(shots, traces=traces)
    return mended[~lost] if lost.any() else mended
