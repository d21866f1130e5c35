"""Taking readout errors out of measured counts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from kerr_readout.data.labels import match_states, names_tell_order, physical_order
from kerr_readout.errors import InputError, require_within
from kerr_readout.methods.fidelity import Assignment

# A register with no more outcomes than this is corrected as one whole array.
_MOST_DENSE = 2**22
# Otherwise each pair of observed outcomes is visited, so many pairs at a time.
_PAIRS_AT_ONCE = 4_000_000
# An assignment matrix whose least singular value is below this would multiply the noise beyond use.
_LEAST_SINGULAR = 0.05
_ROW_TOLERANCE = 1e-3
# Stands in for a zero under a logarithm, and stays zero to rounding in any product of 64.
_NEARLY_ZERO = 1e-100
_NEGLIGIBLE = 1e-15
# The nearest distribution stands if its populations are off by no more than chance: so many standard errors.
_CHANCE_SIGMAS = 3
# Otherwise each observed outcome starts with at least this share of its count, so that it can be weighted up.
_OBSERVED_SHARE = 1e-3
# Noise can ask for covariances that no distribution has, so a miss of δ costs δ² / 2 over this. It grows where the
# pairs outnumber the outcomes.
_SLACK = 2e-3
_MOST_STEPS = 60
# Shares in the place of counts are taken to be of so many shots.
_SHOTS_BEHIND_SHARES = 100_000


class _Outcomes(NamedTuple):
    digits: np.ndarray  # (outcomes, qubits)
    shares: np.ndarray


def correct_counts(
    counts: Mapping[str, float],
    assignments: Mapping[str, ArrayLike] | Sequence[ArrayLike],
    states: Sequence[str] | None = None,
) -> dict[str, float]:
    """The probabilities of the outcomes before readout errors: none is negative, and they sum to one.

    It inverts each qubit's assignment matrix, so it assumes that the qubits' errors are independent, and takes the
    nearest probability distribution. Where the counts are too few for so many outcomes, that step would put errors
    back. The outcomes are then weighted so that each qubit, and each pair of qubits, has its corrected populations.

    Examples:
        >>> round(kr.correct_counts({"0": 74, "1": 26}, [[[0.9, 0.1], [0.1, 0.9]]])["0"], 2)
        0.8

    Args:
        counts: How often each outcome was read, such as {"010": 480, "110": 520}. The digit 0 is the lowest state.
        assignments: P(assigned | prepared), with a row for each prepared state, for each digit from the left. Those
            from `compare` and `score` know their states. A plain matrix has its rows in the order of the digits.
        states: The states' names from the digit 0 up, where names such as "up" and "down" do not tell their order.

    Returns:
        The outcomes that keep some probability, the likeliest first.
    """
    by_name = (
        assignments if isinstance(assignments, Mapping) else {f"qubit {n}": own for n, own in enumerate(assignments)}
    )
    require_within("qubits", len(by_name), "The register")
    inverses = [_inverse(name, _by_digit(name, matrix, states)) for name, matrix in by_name.items()]
    observed = _observed(counts, [len(inverse) for inverse in inverses])
    are_counts = all(float(count).is_integer() for count in counts.values())
    shots = sum(counts.values()) if are_counts else _SHOTS_BEHIND_SHARES
    digits, probabilities = _unbiased(_nearest(observed, inverses), observed, inverses, shots)
    order = np.argsort(-probabilities, kind="stable")[: np.count_nonzero(probabilities > _NEGLIGIBLE)]
    return {"".join(map(str, digits[row].tolist())): float(probabilities[row]) for row in order}


def _by_digit(name: str, assignment: ArrayLike, states: Sequence[str] | None) -> ArrayLike:
    if not isinstance(assignment, Assignment) or not (own := assignment.states):
        return assignment
    if states is None and names_tell_order(own):
        return assignment.in_order(physical_order(own))
    digits = match_states(own, states or ())
    if (digits < 0).any():
        raise InputError(
            f"Nothing says which digit stands for each state of {name}. List {', '.join(own)} from the digit 0 up, "
            "as in correct_counts(counts, assignments, states=[…])."
        )
    return assignment.in_order(digits.argsort().tolist())


def _inverse(name: str, assignment: ArrayLike) -> np.ndarray:
    matrix = np.asarray(assignment, float)
    is_square = matrix.ndim == 2 and 1 < len(matrix) == matrix.shape[1] <= 10
    if not (is_square and (matrix >= 0).all() and np.allclose(matrix.sum(axis=1), 1, atol=_ROW_TOLERANCE)):
        raise InputError(
            f"The matrix of {name} must be square, of 2 to 10 states, with rows of probabilities that sum to 1."
        )
    if np.linalg.svd(matrix)[1].min() < _LEAST_SINGULAR:
        raise InputError(f"{name} reads hardly better than chance, so its errors cannot be undone. Leave it out.")
    return np.linalg.inv(matrix)


def _observed(counts: Mapping[str, float], sizes: list[int]) -> _Outcomes:
    for outcome in counts:
        fits = isinstance(outcome, str) and len(outcome) == len(sizes) and outcome.isascii() and outcome.isdecimal()
        if not (fits and all(int(digit) < size for digit, size in zip(outcome, sizes, strict=True))):
            raise InputError(
                f"The outcome {outcome!r} must be text with one state's digit for each of {len(sizes)} qubits."
            )
    numbers = np.array(list(counts.values()), float)
    if not (np.isfinite(numbers).all() and (numbers >= 0).all() and numbers.sum() > 0):
        raise InputError("Counts cannot be negative, and there must be some.")
    digits = np.array([list(map(int, outcome)) for outcome in counts])
    return _Outcomes(digits[numbers > 0], numbers[numbers > 0] / numbers.sum())


def _nearest(observed: _Outcomes, inverses: list[np.ndarray]) -> _Outcomes:
    """The distribution nearest to the plain inverse. In a large register it is among the observed outcomes."""
    sizes = [len(inverse) for inverse in inverses]
    if np.prod(sizes, dtype=float) > _MOST_DENSE:
        require_within("different outcomes", len(observed.digits), "The counts", "Correct the counts of fewer qubits.")
        shares = _nearest_distribution(_observed_outcomes(*observed, inverses))
        return _Outcomes(observed.digits[shares > 0], shares[shares > 0])
    shares = _nearest_distribution(_all_outcomes(*observed, inverses).ravel())
    return _Outcomes(np.column_stack(np.unravel_index(np.flatnonzero(shares), sizes)), shares[shares > 0])


def _one_hot(digits: np.ndarray, inverses: list[np.ndarray]) -> np.ndarray:
    """(outcomes, every qubit's states side by side)."""
    return np.hstack([np.eye(len(inverse))[column] for inverse, column in zip(inverses, digits.T, strict=True)])


def _all_outcomes(digits: np.ndarray, shares: np.ndarray, inverses: list[np.ndarray]) -> np.ndarray:
    table = np.zeros([len(inverse) for inverse in inverses])
    table[tuple(digits.T)] = shares
    for inverse in inverses:
        # Each step moves the first axis to the end, so they finish in their own order.
        table = np.tensordot(table, inverse, (0, 0))
    return table


def _observed_outcomes(digits: np.ndarray, shares: np.ndarray, inverses: list[np.ndarray]) -> np.ndarray:
    """The entries of `_all_outcomes` at these outcomes. A product over the qubits is a sum of logarithms."""
    is_digit = _one_hot(digits, inverses)
    factors = np.hstack([inverse[column] for inverse, column in zip(inverses, digits.T, strict=True)])
    logs = np.log(abs(factors) + _NEARLY_ZERO)
    negatives = (factors < 0).astype(np.float32)
    parts = []
    for part in np.array_split(is_digit, -(-(len(digits) ** 2) // _PAIRS_AT_ONCE)):
        signs = 1 - 2 * ((part.astype(np.float32) @ negatives.T).astype(np.int8) & 1)
        parts.append((signs * np.exp(part @ logs.T)) @ shares)
    return np.concatenate(parts)


def _nearest_distribution(values: np.ndarray) -> np.ndarray:
    """The same amount comes off every entry, and none goes below zero."""
    falling = np.sort(values)[::-1]
    cuts = (np.cumsum(falling) - 1) / np.arange(1, len(values) + 1)
    return np.maximum(values - cuts[np.flatnonzero(falling > cuts)[-1]], 0)


def _moments(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return rows.T * shares @ rows


def _unbiased(nearest: _Outcomes, observed: _Outcomes, inverses: list[np.ndarray], shots: float) -> _Outcomes:
    """With each qubit's populations, and each pair's covariances, as the plain inverse has them."""
    corrected = _one_hot(observed.digits, inverses) @ scipy.linalg.block_diag(*inverses)
    populations = observed.shares @ corrected
    is_pair = scipy.linalg.block_diag(*map(np.ones_like, inverses)) == 0
    together = np.where(is_pair, _moments(corrected, observed.shares), np.diag(populations))
    squares = np.where(is_pair, _moments(corrected**2, observed.shares), np.diag(observed.shares @ corrected**2))
    # What undoing the errors adds to each one's variance, with one imagined error.
    variances = (abs(squares - together) + 1 / shots) / shots
    misses = (_moments(_one_hot(nearest.digits, inverses), nearest.shares) - together) ** 2 / variances
    is_unbiased = misses.diagonal().mean() < 1 + _CHANCE_SIGMAS * (2 / len(inverses)) ** 0.5
    if is_unbiased and misses.max() < _CHANCE_SIGMAS**2 + 2 * np.log(misses.size):
        return nearest

    digits, places = np.unique(np.vstack([nearest.digits, observed.digits]), axis=0, return_inverse=True)
    shares = np.bincount(places.ravel(), np.concatenate([nearest.shares, _OBSERVED_SHARE * observed.shares]))
    covariances = together - np.outer(populations, populations)
    shares = _with_covariances(shares, _one_hot(digits, inverses) - populations, covariances, is_pair)
    by_qubit = np.split(populations, np.cumsum([len(inverse) for inverse in inverses])[:-1])
    return _Outcomes(digits, _with_populations(shares, digits, list(map(_nearest_distribution, by_qubit))))


def _with_covariances(shares: np.ndarray, centred: np.ndarray, wanted: np.ndarray, is_pair: np.ndarray) -> np.ndarray:
    """The nearest shares in relative entropy, by the dual problem. Its diagonal holds the populations in place."""
    from scipy.optimize import minimize  # slow to import
    from scipy.special import logsumexp, softmax

    slack = _SLACK * max(1, is_pair.sum() / len(shares))
    targets = wanted * is_pair

    def logits(multipliers: np.ndarray) -> np.ndarray:
        return np.log(shares) + np.vecdot(centred @ (multipliers * is_pair) + multipliers.diagonal(), centred)

    def dual(flat: np.ndarray) -> tuple[float, np.ndarray]:
        own = logits(flat.reshape(targets.shape))
        reached = _moments(centred, softmax(own)) * is_pair + np.diag(softmax(own) @ centred)
        loss = logsumexp(own) + flat @ (slack * flat / 2 - targets.ravel())
        return loss, (reached - targets).ravel() + slack * flat

    best = minimize(dual, np.zeros(targets.size), jac=True, method="L-BFGS-B", options={"maxiter": _MOST_STEPS})
    return softmax(logits(best.x.reshape(targets.shape)))


def _with_populations(shares: np.ndarray, digits: np.ndarray, wanted: list[np.ndarray]) -> np.ndarray:
    """By iterative proportional fitting."""
    for _ in range(_MOST_STEPS):
        for column, own in zip(digits.T, wanted, strict=True):
            shares = shares * ((own + _NEARLY_ZERO) / (np.bincount(column, shares, len(own)) + _NEARLY_ZERO))[column]
    return shares / shares.sum()
