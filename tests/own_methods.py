"""Methods as a user would write them, outside the package."""

import numpy as np
import scipy.special
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

import kerr_readout as kr


class NearestMean:
    """It inherits nothing."""

    def __init__(self, sharpness=1.0):
        self.sharpness = sharpness

    def fit(self, train):
        points = train.traces.mean(axis=1)
        self.centres = np.stack([points[train.labels == state].mean(axis=0) for state in range(len(train.states))])
        self.variance = (points - self.centres[train.labels]).var()

    def predict_proba(self, traces):
        distances = ((traces.mean(axis=1)[:, None] - self.centres) ** 2).sum(axis=2)
        return scipy.special.softmax(-self.sharpness * distances / (2 * self.variance), axis=1)


class Biased(kr.Boxcar):
    def __init__(self, prior=0.5):
        self.prior = prior

    def predict_proba(self, traces):
        weighted = super().predict_proba(traces) * [self.prior, 1 - self.prior]
        return weighted / weighted.sum(axis=1, keepdims=True)


class Vote(kr.Classifier):
    """It holds two of the package's methods."""

    def fit(self, train):
        self.states = train.states
        self.voters = [kr.Boxcar().fit(train), kr.PerStateFilter().fit(train)]
        return self

    def predict_proba(self, traces):
        return np.mean([voter.predict_proba(traces) for voter in self.voters], axis=0)


class Quadratic:
    """It holds an object that no file can."""

    def fit(self, train):
        self.estimator = QuadraticDiscriminantAnalysis().fit(train.traces.mean(axis=1), train.labels)

    def predict_proba(self, traces):
        return self.estimator.predict_proba(traces.mean(axis=1))


class StorableQuadratic(Quadratic):
    def fit(self, train):
        self.learn(train.traces.mean(axis=1), train.labels)

    def learn(self, points, labels):
        self.points, self.labels = points, labels
        self.estimator = QuadraticDiscriminantAnalysis().fit(points, labels)

    def get_state(self):
        return {"points": self.points, "labels": self.labels}

    @classmethod
    def from_state(cls, state):
        method = cls()
        method.learn(**state)
        return method
