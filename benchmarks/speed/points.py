"""The methods for integrated points beside scikit-learn's, on the same shots."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.mixture import GaussianMixture

from benchmarks.speed.measure import median_time
from kerr_readout.data.reader import read_records
from kerr_readout.data.records import Records
from kerr_readout.methods.baselines.filters import Boxcar, IQDiscriminant
from kerr_readout.methods.baselines.mixture import Mixture
from kerr_readout.methods.classifier import Classifier
from kerr_readout.report.page import Table
from kerr_readout.simulate.synthetic import LabChip

# From shots (shots, 1, 2) to each state's score.
Reader = Callable[[np.ndarray], np.ndarray]
_LEAKY_QUBIT = "q2"
_GAUSSIANS_A_STATE = (1, 2, 3)


def _ours(kind: type[Classifier], train: Records) -> Reader:
    return kind().fit(train).predict_proba


def _discriminant(kind: type, train: Records) -> Reader:
    # scikit-learn's tolerances are absolute, and the points are fractions of a millivolt.
    scale = train.traces.std()
    fitted = kind().fit(train.traces[:, 0] / scale, train.labels)
    return lambda traces: fitted.predict_proba(traces[:, 0] / scale)


def _gaussian_mixtures(train: Records) -> Reader:
    """One a state, with the number of Gaussians that has the least BIC."""
    scale = train.traces.std()

    def best(points: np.ndarray) -> GaussianMixture:
        fits = [GaussianMixture(count, random_state=0).fit(points) for count in _GAUSSIANS_A_STATE]
        return min(fits, key=lambda fit: fit.bic(points))

    mixtures = [best(train.traces[train.labels == state, 0] / scale) for state in range(len(train.states))]
    return lambda traces: np.column_stack([each.score_samples(traces[:, 0] / scale) for each in mixtures])


_FITS: dict[str, Callable[[Records], Reader]] = {
    "Boxcar": partial(_ours, Boxcar),
    "IQ discriminant": partial(_ours, IQDiscriminant),
    "Mixture": partial(_ours, Mixture),
    "scikit-learn, LDA": partial(_discriminant, LinearDiscriminantAnalysis),
    "scikit-learn, QDA": partial(_discriminant, QuadraticDiscriminantAnalysis),
    "scikit-learn, Gaussian mixtures": _gaussian_mixtures,
}


def _row(name: str, train: Records, few: int, test: Records) -> list[str]:
    fit = _FITS[name]
    reader = fit(train[:few])
    times = [
        median_time(partial(fit, train[:few]), 3),
        median_time(partial(fit, train), 3),
        median_time(partial(reader, test.traces), 3),
    ]
    error = np.mean(reader(test.traces).argmax(axis=1) != test.labels)
    margin = (error * (1 - error) / len(test)) ** 0.5
    return [name, *(f"{1e3 * seconds:.1f}" for seconds in times), f"{100 * error:.2f} ± {100 * margin:.2f}"]


def points(quick: bool) -> list[Table]:
    few, tested = (200, 1000) if quick else (2000, 100_000)
    with tempfile.TemporaryDirectory() as folder:
        LabChip().write(path := Path(folder, "chip.h5"), 10 * few + tested)
        shots = read_records(path, qubit=_LEAKY_QUBIT)
    assert isinstance(shots, Records)
    train, test = shots[: 10 * few], shots[10 * few :]
    header = ["Method", f"Fit {few:,} (ms)", f"Fit {10 * few:,} (ms)", f"Read {tested:,} (ms)", "Error (%)"]
    caption = "Points of a synthetic qubit that leaks. The error, ± one standard error, is of the smaller fit."
    return [Table(header, [_row(name, train, few, test) for name in _FITS], caption)]
