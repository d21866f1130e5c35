"""Counts with the readout errors taken out."""

import itertools
from collections import Counter
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from points import points

import kerr_readout as kr
from kerr_readout.methods import counts as counts_module


def matrices(sizes, seed):
    random = np.random.default_rng(seed)
    return [0.85 * np.eye(size) + 0.15 * random.dirichlet(np.ones(size), size) for size in sizes]


@given(st.lists(st.integers(2, 3), min_size=1, max_size=4), st.integers(0, 99), st.booleans())
def test_exact_counts_give_back_the_true_distribution(sizes, seed, is_dense):
    outcomes = ["".join(map(str, digits)) for digits in itertools.product(*map(range, sizes))]
    true, assignments = np.random.default_rng(seed).dirichlet(np.ones(len(outcomes))), matrices(sizes, seed)
    counts = dict(zip(outcomes, 1000 * true @ reduce(np.kron, assignments), strict=True))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(counts_module, "_MOST_DENSE", 100 * is_dense)
        found = kr.correct_counts(counts, assignments)
    np.testing.assert_allclose([found[outcome] for outcome in outcomes], true, atol=1e-9)


@pytest.mark.parametrize("qubits", [3, 64])
def test_a_cat_state_is_recovered_and_stays_a_distribution(qubits):
    random = np.random.default_rng(0)
    true = np.repeat(random.random((3000, 1)) < 0.3, qubits, axis=1)
    read = true ^ (random.random(true.shape) < np.where(true, 0.025, 0.01))
    outcomes, numbers = np.unique(["".join(map(str, row)) for row in read.astype(int)], return_counts=True)
    found = kr.correct_counts(dict(zip(outcomes, numbers, strict=True)), [[[0.99, 0.01], [0.025, 0.975]]] * qubits)
    assert [found["0" * qubits], found["1" * qubits]] == pytest.approx([0.7, 0.3], abs=0.06)
    assert min(found.values()) > 0
    assert sum(found.values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("counts", "assignments", "cause"),
    [
        ({"01": 5}, [np.eye(2)], "one state's digit for each of 1"),
        ({"2": 5}, [np.eye(2)], "one state's digit"),
        ({"0": -5}, [np.eye(2)], "negative"),
        ({}, [np.eye(2)], "must be some"),
        ({"0": 5}, {"B5": [[0.5, 0.5], [0.49, 0.51]]}, "B5 reads hardly better than chance"),
        ({"0": 5}, [[[0.9, 0.2], [0.1, 0.8]]], "rows of probabilities"),
    ],
)
def test_bad_counts_and_matrices_are_named(counts, assignments, cause):
    with pytest.raises(kr.InputError, match=cause):
        kr.correct_counts(counts, assignments)


@pytest.mark.parametrize("qubits", [12, 20, 30])
@pytest.mark.parametrize("are_paired", [False, True])
def test_a_broad_distribution_keeps_its_populations_and_its_pairs(qubits, are_paired):
    random = np.random.default_rng(qubits)
    true = random.random((4000, qubits)) < 0.8
    true[:, 1::2] = true[:, ::2] if are_paired else true[:, 1::2]
    read = true ^ (random.random(true.shape) < np.where(true, 0.04, 0.01))
    counts = Counter("".join(map(str, row)) for row in read.astype(int))
    found = kr.correct_counts(counts, [[[0.99, 0.01], [0.04, 0.96]]] * qubits)
    digits, shares = np.array([list(map(int, outcome)) for outcome in found]), np.array(list(found.values()))
    assert shares.min() > 0
    assert shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(shares @ digits, (read.mean(axis=0) - 0.01) / 0.95, atol=0.003)
    alike = (shares @ (digits[:, ::2] == digits[:, 1::2])).mean()
    assert alike == pytest.approx((true[:, ::2] == true[:, 1::2]).mean(), abs=0.01)


def assignments_named(names):
    """Of a qubit whose excited state is misread in about 8 % of its shots, and its ground state hardly ever."""
    shots = points(4000, distance=8, decay=0.16)
    records = kr.Records.from_arrays(shots.values, np.array(names)[shots.labels])
    result = kr.compare(records[:2000], records[2000:], baselines=["iq"])
    return result.assignments["q0"], result.scores["iq"].assignment


@pytest.mark.parametrize("names", [("ground", "excited"), ("zero", "one"), ("ground", "driven"), ("gnd", "1")])
def test_the_digit_zero_is_the_lowest_state_whatever_its_name(names):
    of_run, of_score = assignments_named(names)
    for matrix in (of_run, of_run.tolist(), of_score):
        assert kr.correct_counts({"0": 540, "1": 460}, [matrix])["1"] == pytest.approx(0.5, abs=0.015)


@pytest.mark.parametrize("names", [("up", "down"), (1, -1)])
def test_names_that_tell_no_order_must_be_given_one(names):
    for matrix in assignments_named(names):
        with pytest.raises(kr.InputError, match="which digit stands for each state"):
            kr.correct_counts({"0": 540, "1": 460}, [matrix])
        found = kr.correct_counts({"0": 540, "1": 460}, [matrix], states=list(map(str, names)))
        assert found["1"] == pytest.approx(0.5, abs=0.015)
