"""A linear filter for a pulse that has not been played yet, from the shots that the twin expects of it."""

from dataclasses import replace

import numpy as np

from kerr_readout.baselines.filters import Filter, ShrinkageDiscriminant
from kerr_readout.classifier.base import fit_prepared
from kerr_readout.classifier.calibration import Provenance
from kerr_readout.classifier.guard import Guard
from kerr_readout.classifier.preparation import Prepared
from kerr_readout.classifier.screening import Screening
from kerr_readout.design.pulse.forecast import Forecast
from kerr_readout.records.copies import SeenShots
from kerr_readout.records.records import Records
from kerr_readout.twin.binning import raw_samples
from kerr_readout.twin.driven.image import Image

_SHOTS = 4000


def starting_filter(forecast: Forecast) -> Filter:
    """For records like the twin's, or longer ones if the slot needs that. It reads up to the slot's end."""
    twin = forecast.bench.twin
    model = forecast.model
    bins = model.chain.bins
    stop = twin.frontend.start + bins * twin.frontend.width
    means = Image.of(twin.frontend, bins).added_to(model.traces.means)
    drawn = model.draw_evenly(_SHOTS)
    values = drawn.values + (means - model.traces.means)[drawn.paths]

    # The front end takes off what all states share under the new pulse.
    binning = replace(twin.binning, pulse=values.mean(axis=0))
    components = twin.frontend.components
    keeping_pulse = replace(binning, pulse=np.zeros_like(binning.pulse))
    common = keeping_pulse.conditioned(binning.pulse[None], components)[0]
    before_axes = common @ np.linalg.inv(twin.frontend.axes)
    frontend = replace(twin.frontend, stop=stop, pulse=before_axes - twin.frontend.centre)
    calibration = replace(twin.calibration, samples=max(twin.samples, stop), frontend=frontend, guard=None)

    conditioned = binning.conditioned(values, components)
    traces = raw_samples(conditioned, calibration, binning, np.random.default_rng(0))
    labels = np.arange(_SHOTS) % model.states
    shots = Records(traces, labels, twin.states, twin.dt, twin.time_unit, acquisition=calibration.acquisition)
    # Made-up shots have no detail within a bin, so they cannot say which real samples are glitches.
    guard = Guard.passing_all(traces.mean(axis=0, dtype=float))
    screening = Screening(shots, shots, guard, SeenShots.none(), flagged=np.zeros(0, int), remarks=[])
    method = fit_prepared(ShrinkageDiscriminant(), Prepared(shots, frontend, screening, remarks=[]))
    provenance = Provenance(train_shots=twin.calibration.provenance.train_shots, twin_shots=_SHOTS)
    method.calibration = replace(method.calibration, provenance=provenance, origin=calibration.origin)
    return method
