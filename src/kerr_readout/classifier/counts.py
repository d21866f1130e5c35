"""Taking readout errors out of measured counts."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.errors import InputError
from kerr_readout.records.limits import require_within

# A register with no more outcomes than this is corrected as one whole array.
_MOST_DENSE = 2**22
# Otherwise each pair of observed outcomes is visited, so many pairs at a time.
_PAIRS_AT_ONCE = 4_000_000
# An assignment matrix whose least singular value is below this would multiply the noise beyond use.
_LEAST_SINGULAR = 0.05
_ROW_TOLERANCE = 1e-3
# Stands in for a zero under a logarithm, and stays zero to rounding in any product of 64.
_NEARLY_ZERO = 1e-100


def correct_counts(
    counts: Mapping[str, float], assignments: Mapping[str, ArrayLike] | Sequence[ArrayLike]
) -> dict[str, float]:
    """The probabilities of the outcomes before readout errors: none is negative, and they sum to one.

    It inverts each qubit's assignment matrix, and takes the nearest probability distribution to the result. So it
    assumes that the qubits' errors are independent. Beyond 22 qubits, only outcomes that were observed can have any
    probability: that suits a few likely outcomes, and for a broad distribution it is better to correct marginals.

    Args:
        counts: How often each outcome was read, such as {"010": 480, "110": 520}. A digit is a state's index.
        assignments: P(assigned | prepared), with a row for each prepared state, for each digit from the left. The
            `assignments` of what `compare` returns will do.

    Returns:
        The outcomes that keep some probability, the likeliest first.
    """
    by_name = (
        assignments if isinstance(assignments, Mapping) else {f"qubit {n}": own for n, own in enumerate(assignments)}
    )
    require_within("qubits", len(by_name), "The register")
    inverses = [_inverse(name, matrix) for name, matrix in by_name.items()]
    sizes = [len(inverse) for inverse in inverses]
    digits, shares = _observed(counts, sizes)
    if np.prod(sizes, dtype=float) <= _MOST_DENSE:
        probabilities = _nearest_distribution(_all_outcomes(digits, shares, inverses).ravel())
        kept = np.flatnonzero(probabilities)
        digits, probabilities = np.column_stack(np.unravel_index(kept, sizes)), probabilities[kept]
    else:
        require_within("different outcomes", len(digits), "The counts", "Correct the marginals of fewer qubits.")
        probabilities = _nearest_distribution(_observed_outcomes(digits, shares, inverses))
    order = np.argsort(-probabilities, kind="stable")[: np.count_nonzero(probabilities)]
    return {"".join(map(str, digits[row].tolist())): float(probabilities[row]) for row in order}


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


def _observed(counts: Mapping[str, float], sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Each outcome's digits, (outcomes, qubits), and its share of the counts."""
    for outcome in counts:
        fits = isinstance(outcome, str) and len(outcome) == len(sizes) and outcome.isascii() and outcome.isdecimal()
        if not (fits and all(int(digit) < size for digit, size in zip(outcome, sizes, strict=True))):
            raise InputError(
                f"The outcome {outcome!r} must be text with one state's digit for each of {len(sizes)} qubits."
            )
    numbers = np.array(list(counts.values()), float)
    if not (np.isfinite(numbers).all() and (numbers >= 0).all() and numbers.sum() > 0):
        raise InputError("Counts cannot be negative, and there must be some.")
    return np.array([list(map(int, outcome)) for outcome in counts]), numbers / numbers.sum()


def _all_outcomes(digits: np.ndarray, shares: np.ndarray, inverses: list[np.ndarray]) -> np.ndarray:
    table = np.zeros([len(inverse) for inverse in inverses])
    table[tuple(digits.T)] = shares
    for inverse in inverses:
        # Each step moves the first axis to the end, so they finish in their own order.
        table = np.tensordot(table, inverse, (0, 0))
    return table


def _observed_outcomes(digits: np.ndarray, shares: np.ndarray, inverses: list[np.ndarray]) -> np.ndarray:
    """The entries of `_all_outcomes` at these outcomes. A product over the qubits is a sum of logarithms."""
    is_digit = np.hstack([np.eye(len(inverse))[column] for inverse, column in zip(inverses, digits.T, strict=True)])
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
