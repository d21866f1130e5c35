"""The states that the shots of a `MeasurementSDE` start from."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from kerr_readout.errors import InputError
from kerr_readout.quantum.general.space import Space, as_numbers, is_hermitian, is_qobj


def starting_columns(labels: Any, space: Space, names: Sequence[str]) -> np.ndarray:
    """C for each shot, (shots, size, rank), such that it starts from ρ = C C†."""
    given = labels.detach().cpu().numpy() if isinstance(labels, Tensor) else labels
    entries = [given] if is_qobj(given) else list(given) if _is_sequence(given) else []
    if not entries:
        raise _no_such_label(space)
    mixtures = [_mixture(entry, space, names) for entry in entries]
    if isinstance(given, np.ndarray) and _looks_like_density(given):
        raise InputError(
            f"This array could be one density matrix, or the kets of {len(given)} shots. Put the matrix, or each ket, "
            "in a list."
        )
    columns = np.zeros((len(mixtures), space.size, max(mixture.shape[1] for mixture in mixtures)), complex)
    for shot, mixture in enumerate(mixtures):
        columns[shot, :, : mixture.shape[1]] = mixture
    return columns


def _is_sequence(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0


def _mixture(entry: Any, space: Space, names: Sequence[str]) -> np.ndarray:
    label = names.index(entry) if isinstance(entry, str) and entry in names else entry
    numbers = as_numbers(label)
    if numbers is not None and numbers.ndim:
        return space.mixture("an initial state", label)
    if numbers is None or np.asarray(label).dtype.kind not in "iu" or not 0 <= label < space.size:
        raise _no_such_label(space)
    return np.eye(space.size, 1, -int(label))


def _no_such_label(space: Space) -> InputError:
    return InputError(
        f"Expected one label from 0 to {space.size - 1} a shot, or one ket of {space.size} amplitudes or one density "
        "matrix a shot."
    )


def _looks_like_density(given: np.ndarray) -> bool:
    is_square = given.ndim == 2 and given.shape[0] == given.shape[1] and given.dtype.kind in "fc"
    return is_square and is_hermitian(given) and bool(np.isclose(np.trace(given), 1))
