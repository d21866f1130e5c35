"""Shuffled, stratified splits of shots."""

import numpy as np

from kerr_readout.ambient import ignoring_warnings


def stratified_order(labels: np.ndarray, seed: int) -> np.ndarray:
    """A shuffle whose every prefix holds the states in proportion. One shot of each comes first, and one last."""
    order = np.random.default_rng(seed).permutation(len(labels))
    position = np.empty(len(labels))
    for state, count in enumerate(np.bincount(labels)):
        places = np.arange(count) / max(count, 1)
        places[max(1, count - 1) :] = 1
        position[labels[order] == state] = places
    return order[np.argsort(position, kind="stable")]


def strata(labels: np.ndarray) -> np.ndarray:
    """One qubit's labels as they are. A feedline has too many joint states, so each shot goes by its rarest state."""
    if labels.ndim == 1:
        return labels
    codes = labels + (labels.max(initial=0) + 1) * np.arange(labels.shape[1])
    rarest = np.bincount(codes.ravel())[codes].argmin(axis=1)
    return np.unique(codes[np.arange(len(codes)), rarest], return_inverse=True)[1]


def some_rows(labels: np.ndarray, count: int) -> np.ndarray:
    """A fixed choice of at most `count` rows, in order, with the states in proportion."""
    return np.sort(stratified_order(labels, seed=0)[:count])


def stratified_folds(labels: np.ndarray, folds: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """(training shots, held-out shots) of each fold. Every shot is held out once."""
    from sklearn.model_selection import KFold, StratifiedKFold  # slow to import

    folds = min(folds, len(labels))
    # Stratifying needs some state with a shot for every fold.
    kind = StratifiedKFold if folds <= np.bincount(labels).max() else KFold
    with ignoring_warnings("The least populated class"):
        return list(kind(folds, shuffle=True, random_state=seed % 2**32).split(labels, labels))
