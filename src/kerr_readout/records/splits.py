"""Shuffled, stratified splits of shots."""

import numpy as np


def stratified_order(labels: np.ndarray, seed: int) -> np.ndarray:
    """A shuffle of the shots whose every prefix holds the states in proportion, starting with one of each."""
    order = np.random.default_rng(seed).permutation(len(labels))
    position = np.empty(len(labels))
    for state, count in enumerate(np.bincount(labels)):
        position[labels[order] == state] = np.arange(count) / max(count, 1)
    return order[np.argsort(position, kind="stable")]


def stratified_folds(labels: np.ndarray, folds: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """(training shots, held-out shots) of each fold. Every shot is held out once."""
    order = np.random.default_rng(seed).permutation(len(labels))
    fold_of = np.empty(len(labels), dtype=int)
    fold_of[order[np.argsort(labels[order], kind="stable")]] = np.arange(len(labels)) % folds
    return [(np.flatnonzero(fold_of != fold), np.flatnonzero(fold_of == fold)) for fold in np.unique(fold_of)]
