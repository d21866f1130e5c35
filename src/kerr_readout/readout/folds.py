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
    quadratures: np.ndarray, labels: np.ndarray, span: slice, readout_index: int, prior: Prior, head: np.ndarray
) -> Trial | None:
    """Of the `head` that was fitted to these (shots, bins, 2K) within `span`. None if a state has just one shot."""
    if np.bincount(labels).min() < 2:
        return None
    has_bias = prior.centre.shape[1] > quadratures.shape[2]
    count = max(_FEWEST_TIMES, _POINTS // len(labels))
    times = np.unique(np.linspace(span.start, span.stop - 1, count).round().astype(int))
    in_window = quadratures[:, times]
    at_readout = design_matrix(quadratures[:, [readout_index]], has_bias)

    def read(kept: np.ndarray, held: np.ndarray) -> np.ndarray:
        fit = NewtonFit(CrossEntropy(design_matrix(in_window[kept], has_bias), labels[kept], prior), head)
        fit.run(_STEPS)
        return (full_matrix(fit.vector, fit.states, fit.nodes) @ at_readout[:, held]).T

    return cross_validated(labels, _FOLDS, read)
