"""Shuffled, stratified splits of shots."""

import numpy as np

from kerr_readout.ambient import ignoring_warnings


def stratified_order(labels: np.ndarray, seed: int) -> np.ndarray:
    """A shuffle of the shots whose every prefix holds the states in proportion, starting with one of each."""
    order = np.random.default_rng(seed).permutation(len(labels))
    position = np.empty(len(labels))
    for state, count in enumerate(np.bincount(labels)):
        position[labels[order] == state] = np.arange(count) / max(count, 1)
    return order[np.argsort(position, kind="stable")]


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
