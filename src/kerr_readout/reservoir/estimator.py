"""The pipeline as a scikit-learn classifier."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from kerr_readout.data.records import Records
from kerr_readout.errors import InputError
from kerr_readout.methods.reading import Stream
from kerr_readout.reservoir.equation import inputs_for
from kerr_readout.reservoir.fit import fit_readout
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.kerr import K5, KerrReservoir
from kerr_readout.reservoir.solver import Solver


class KerrClassifier(ClassifierMixin, BaseEstimator):
    """A random Kerr reservoir with a fitted head. X is (shots, samples[, channels]), real or complex.

    Examples:
        >>> kr.KerrClassifier(nodes=5).fit(train.traces, train.labels).predict(test.traces).shape
        (1000,)

    Args:
        nodes: K.
        gamma: The nodes' decay rate. While `calibrate` is on, the timescale comes from the shots instead.
        alpha: The spectral norm of the couplings W_R.
        nonlinearity: The mean of the Kerr coefficients Λ_k.
        mu: The input weights are uniform in ±mu.
        l2: The penalty on the head's weights. None gives 0.05/√shots.
        dt: The sample spacing, such as "2ns".
        intermediate_frequency: Demodulate at this frequency, such as "50MHz". None looks for a tone.
        calibrate: Whether to derive the front end and the timescale from the shots.
        solver: "torchdiffeq", "fused" or a `Solver`. None fits through torchdiffeq, and predicts in the fused loop.
        seed: Which network is drawn.

    Attributes:
        classes_: The labels, in the order of `predict_proba`'s columns.
        readout_: The fitted `Readout`, which `save_readout` stores.
    """

    def __init__(
        self,
        nodes: int = K5.nodes,
        *,
        gamma: float = K5.gamma,
        alpha: float = K5.alpha,
        nonlinearity: float = K5.nonlinearity,
        mu: float = K5.mu,
        l2: float | None = None,
        dt: float | str = 1.0,
        intermediate_frequency: float | str | None = None,
        calibrate: bool = True,
        solver: str | Solver | None = None,
        seed: int = K5.seed,
    ) -> None:
        self.nodes, self.gamma, self.alpha, self.nonlinearity, self.mu = nodes, gamma, alpha, nonlinearity, mu
        self.l2, self.dt, self.intermediate_frequency = l2, dt, intermediate_frequency
        self.calibrate, self.solver, self.seed = calibrate, solver, seed

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Calibrate the front end, and fit the head.

        Args:
            X: Real or complex, (shots, samples[, channels]).
            y: One label a shot.
        """
        if np.ndim(y) != 1:
            raise InputError(f"Expected one label a shot, got shape {np.shape(y)}. For one-hot rows, pass y.argmax(1).")
        train = Records.from_arrays(X, y, self.dt)
        # scikit-learn wants its classes sorted. Each is a state's commonest spelling, as the user typed it.
        typed = [
            np.unique(np.asarray(y)[train.labels == state], return_counts=True) for state in range(len(train.states))
        ]
        classes = np.array([values[counts.argmax()] for values, counts in typed], dtype=np.asarray(y).dtype)
        self.classes_ = classes[order := np.argsort(classes)]
        train = train.with_states(tuple(train.states[state] for state in order))
        reservoir = KerrReservoir.random(
            self.nodes,
            gamma=self.gamma,
            alpha=self.alpha,
            nonlinearity=self.nonlinearity,
            mu=self.mu,
            seed=self.seed,
            inputs=inputs_for(train.channels),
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
        """(shots, classes), in the order of `classes_`.

        Args:
            X: Real or complex, (shots, samples[, channels]).
        """
        check_is_fitted(self)
        return self.readout_.predict_proba(X)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Each shot's label.

        Args:
            X: Real or complex, (shots, samples[, channels]).
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def stream(self) -> Stream:
        """Start reading shots that arrive in chunks of samples: `push` each, then take `decision`."""
        check_is_fitted(self)
        return self.readout_.stream()
