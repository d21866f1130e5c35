"""The pipeline as a scikit-learn classifier."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from kerr_readout.errors import InputError
from kerr_readout.readout.fit import fit_readout
from kerr_readout.readout.head import HeadSettings
from kerr_readout.readout.model import ReadoutStream
from kerr_readout.records.records import Records, finite_traces
from kerr_readout.records.units import parse_time
from kerr_readout.reservoir.network import KerrReservoir


class KerrClassifier(ClassifierMixin, BaseEstimator):
    """A random Kerr reservoir with a fitted head. X is (shots, samples[, channels]), real or complex.

    The arguments are those of `KerrReservoir.random`, `HeadSettings` and `fit_readout`. While `calibrate` is on,
    the overall timescale comes from the shots, so `gamma` has no effect and `dt` only labels the time axis.

    Attributes:
        classes_: The labels, in the order of `predict_proba`'s columns.
        readout_: The fitted `Readout`, which `save_readout` stores.
    """

    def __init__(
        self,
        nodes: int = 5,
        *,
        gamma: float = 0.7,
        alpha: float = 1.9,
        nonlinearity: float = 0.05,
        mu: float = 5.0,
        l2: float | None = None,
        dt: float | str = 1.0,
        intermediate_frequency: float | str | None = None,
        calibrate: bool = True,
        solver: str = "torchdiffeq",
        seed: int = 0,
    ) -> None:
        self.nodes, self.gamma, self.alpha, self.nonlinearity, self.mu = nodes, gamma, alpha, nonlinearity, mu
        self.l2, self.dt, self.intermediate_frequency = l2, dt, intermediate_frequency
        self.calibrate, self.solver, self.seed = calibrate, solver, seed

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        if np.ndim(y) != 1:
            raise InputError(f"Expected one label a shot, got shape {np.shape(y)}. For one-hot rows, pass y.argmax(1).")
        self.classes_, labels = np.unique(y, return_inverse=True)
        train = Records(finite_traces(X), labels, tuple(map(str, self.classes_)), *parse_time("dt", self.dt))
        reservoir = KerrReservoir.random(
            self.nodes,
            gamma=self.gamma,
            alpha=self.alpha,
            nonlinearity=self.nonlinearity,
            mu=self.mu,
            seed=self.seed,
            inputs=(train.channels + 1) // 2,
        )
        self.readout_ = fit_readout(
            train,
            reservoir,
            HeadSettings(l2=self.l2),
            calibrate=self.calibrate,
            intermediate_frequency=self.intermediate_frequency,
            solver=self.solver,
        )
        self.n_features_in_ = train.samples
        return self

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return self.readout_.predict_proba(X)

    def predict(self, X: ArrayLike) -> np.ndarray:
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def stream(self) -> ReadoutStream:
        """See `Readout.stream`."""
        check_is_fitted(self)
        return self.readout_.stream()
