"""How a head reads shots that it was not fitted to, which is what calibrates its probabilities."""

import numpy as np

from kerr_readout.classifier.odds import Trial, cross_validated
from kerr_readout.readout.newton import NewtonFit, full_matrix
from kerr_readout.readout.objective import CrossEntropy, Prior, design_matrix

_FOLDS = 4
# A fold's loss takes about so many (shot, time) points, at no fewer times than this.
_POINTS = 4000
_FEWEST_TIMES = 3
# Newton's method starts from the head of all the shots, and has forgotten the held-out ones after so many steps.
_STEPS = 5


def head_trial(
    quadratures: np.ndarray, labels: np.ndarray, span: slice, prior: Prior, head: np.ndarray
) -> Trial | None:
    """At every bin, of the `head` that was fitted to (shots, bins, 2K) within `span`. None if a state has one shot."""
    if np.bincount(labels).min() < 2:
        return None
    has_bias = prior.centre.shape[1] > quadratures.shape[2]
    count = max(_FEWEST_TIMES, _POINTS // len(labels))
    times = np.unique(np.linspace(span.start, span.stop - 1, count).round().astype(int))
    in_window = quadratures[:, times]

    def read(kept: np.ndarray, held: np.ndarray) -> np.ndarray:
        fit = NewtonFit(CrossEntropy(design_matrix(in_window[kept], has_bias), labels[kept], prior), head)
        fit.run(_STEPS)
        weights, bias = np.split(full_matrix(fit.vector, fit.states, fit.nodes), [quadratures.shape[2]], axis=1)
        return quadratures[held] @ weights.T.astype(quadratures.dtype) + bias.sum(axis=1)

    return cross_validated(labels, _FOLDS, read)
