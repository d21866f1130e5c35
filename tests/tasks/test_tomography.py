import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kerr_readout import InputError, estimate_state
from kerr_readout.tasks.tomography import named_ket

PAULIS = [np.array(matrix) for matrix in ([[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]])]
ASSIGNMENT = np.array([[0.97, 0.01, 0.02, 0], [0.1, 0.88, 0.01, 0.01], [0.08, 0, 0.9, 0.02], [0.01, 0.07, 0.09, 0.83]])


def probabilities(state):
    halves = [[(np.eye(2) + sign * pauli) / 2 for sign in (1, -1)] for pauli in PAULIS]
    return np.array([[np.trace(np.kron(p, q) @ state).real for p in a for q in b] for a in halves for b in halves])


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_exact_statistics_give_back_the_state_through_readout_errors(seed):
    ket = named_ket(f"random{seed}", 2)
    state = 0.8 * np.outer(ket, ket.conj()) + 0.05 * np.eye(4)
    counts = probabilities(state) @ ASSIGNMENT
    np.testing.assert_allclose(estimate_state(counts, ASSIGNMENT), state, atol=1e-4)
    assert abs(estimate_state(counts) - state).max() > 0.02


@settings(max_examples=10)
@given(st.lists(st.integers(0, 9), min_size=36, max_size=36).filter(any))
def test_any_counts_give_a_physical_state(counts):
    state = estimate_state(np.reshape(counts, (9, 4)), ASSIGNMENT)
    assert np.trace(state) == pytest.approx(1)
    assert np.linalg.eigvalsh(state).min() > -1e-12
    np.testing.assert_array_equal(state, state.conj().T)


@pytest.mark.parametrize("counts", [5, [50, 50], np.ones((2, 3))])
def test_counts_of_another_shape_are_refused(counts):
    with pytest.raises(InputError, match="Expected counts of shape"):
        estimate_state(counts)


def test_named_states_put_qubit_one_on_the_left():
    np.testing.assert_allclose(named_ket("1+", 2) * 2**0.5, [0, 0, 1, 1])
    with pytest.raises(InputError, match="3 qubits"):
        named_ket("01", 3)


@pytest.mark.parametrize(
    "assignment", [[[90, 10], [20, 80]], [[0.9, 0.2], [0.1, 0.8]], [[1.1, -0.1], [0, 1]], np.eye(3)]
)
def test_an_assignment_matrix_must_hold_probabilities(assignment):
    with pytest.raises(InputError, match="assignment matrix"):
        estimate_state(np.ones((3, 2)), assignment)
