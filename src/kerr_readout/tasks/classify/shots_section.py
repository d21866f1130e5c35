"""A qubit's shots as a lab is used to seeing them: one integrated point each, and mean traces."""

from dataclasses import replace

import numpy as np

from kerr_readout.baselines.mixture import Mixture
from kerr_readout.classifier.base import fit_prepared
from kerr_readout.classifier.frontend import Frontend
from kerr_readout.classifier.preparation import prepare
from kerr_readout.errors import InputError
from kerr_readout.hardware.linear import Cut, cut_of
from kerr_readout.records.records import Records
from kerr_readout.report.lab_figures import MeanTraces, means_figure
from kerr_readout.report.page import Picture, Section
from kerr_readout.report.point_figures import Points, PointsView, cut_text, histogram_figure
from kerr_readout.report.style import render
from kerr_readout.tasks.classify.baselines import MIXTURE
from kerr_readout.tasks.classify.comparison import QubitResult
from kerr_readout.twin.model import Twin

FROM_TRAINING = "The states' names mark their centres, and a dashed line the cut. Both come from the training shots."

# More training shots than this no longer move a centre.
_CENTRE_SHOTS = 4000
# A mean trace is drawn as about so many dots.
_MEAN_BINS = 60


def shots_section(qubit: QubitResult, points: Points, with_pictures: bool) -> Section:
    """Without `with_pictures` it has only its first."""
    has_traces = qubit.prepared.raw.samples > 1
    what = "Held-out shots, averaged up to the boxcar's readout time" if has_traces else "Held-out shots"
    pictures = []
    if points.points.shape[1] == 2:
        caption = f"{what}. {FROM_TRAINING}"
        title = "" if points.threshold is None else cut_text(points)
        pictures.append(Picture("points", caption, render(PointsView().show(points, title))))
    if with_pictures or not pictures:
        caption = f"{what}, on a log scale. Shots under another state's peak jumped or were badly prepared."
        pictures.append(Picture("histogram", caption, render(histogram_figure(points))))
    if with_pictures and has_traces:
        means = _mean_traces(qubit)
        ending = "." if means.modelled is None else ", with the twin's drawn over them."
        pictures.append(Picture("means", f"Mean traces of held-out shots{ending}", render(means_figure(means))))
    if points.threshold is None or not with_pictures:
        return Section("The shots", pictures=pictures)
    signal = "I cos(angle) + Q sin(angle)" if len(points.axis) == 2 else "the signal times cos(angle)"
    rule = f"the best straight cut reads the state {points.states[1]} where {signal} is above the threshold"
    cut = [f"{cut_text(points)}: {rule}."]
    return Section("The shots", pictures=pictures, findings=[] if has_traces else cut, notes=cut if has_traces else [])


def integrated_points(qubit: QubitResult) -> Points:
    """Held-out shots averaged up to the boxcar's readout time. All the rest comes from the training shots."""
    frontend = qubit.prepared.frontend
    timed = qubit.methods.get("boxcar", qubit.methods[qubit.main])
    end = max(timed.calibration.readout_end, frontend.start + frontend.width)

    def integrated(shots: Records) -> np.ndarray:
        return _in_own_units(frontend)(shots.traces[:, :end], dtype=float).mean(axis=1)[:, :2]

    train = qubit.prepared.raw.at_most(_CENTRE_SHOTS)
    known = integrated(train)
    centres = np.stack([np.median(known[train.labels == state], axis=0) for state in range(len(train.states))])
    axis = np.linalg.svd(centres - centres.mean(axis=0))[2][0]
    axis *= np.sign(axis @ (centres[-1] - centres[0])) or 1
    cut = _best_cut(qubit, replace(train, traces=known[:, None])) if len(centres) == 2 else None
    held_out = _sound_shots(qubit)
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


def _in_own_units(frontend: Frontend) -> Frontend:
    """Only the gate, the demodulation and the binning."""
    offset = frontend.offset * bool(frontend.cycles)
    return replace(frontend, offset=offset, centre=0 * frontend.centre, axes=np.eye(frontend.components), pulse=None)


def as_measured(frontend: Frontend, conditioned: np.ndarray) -> np.ndarray:
    """The front end's output in the shots' own units, though still gated, demodulated and binned."""
    measured = conditioned @ np.linalg.inv(frontend.axes) + frontend.shift(conditioned.shape[1])
    return measured + (0 if frontend.cycles else frontend.offset)


def _sound_shots(qubit: QubitResult) -> Records:
    shots = Records.concatenate([part for part, _ in qubit.held_out])
    traces, _, lost = qubit.prepared.screening.guard.screen(shots.traces)
    mended = replace(shots, traces=traces)
    return mended[~lost] if lost.any() else mended


def _mean_traces(qubit: QubitResult) -> MeanTraces:
    shots = _sound_shots(qubit)
    twin = qubit.methods.get("twin")
    frontend = qubit.prepared.frontend
    frontend = twin.frontend if twin else frontend.coarser(-(-len(frontend.ends(shots.samples)) // _MEAN_BINS))
    with np.errstate(invalid="ignore"):
        measured = _in_own_units(frontend)(shots.state_means(), dtype=float)[..., :2]
    modelled = None
    if isinstance(twin, Twin) and frontend.components <= 2:
        modelled = as_measured(
            frontend,
            twin.binning.conditioned(twin.device_model.priors @ twin.device_model.traces.means, frontend.components),
        )
    times = (frontend.ends(shots.samples) - frontend.width / 2) * shots.dt
    return MeanTraces(shots.states, times, shots.time_unit, measured, modelled)
