"""The reader of points, against closed forms, scikit-learn and hidden levels."""

from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from points import CHANGED, LEAKED, STAYED, points
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.mixture import GaussianMixture

import kerr_readout as kr
from kerr_readout.export.linear import cut_of
from kerr_readout.methods.baselines.blobs import _LabelledPoints
from kerr_readout.methods.baselines.mixture import effective_temperature
from kerr_readout.methods.qubits import Qubits
from kerr_readout.tasks.choice import folds_of, unless_beaten

REAL_DATA = Path(__file__).parents[3] / "shared" / "data"


def diagnosed(train, test):
    return kr.compare(train.records, test.records, baselines=["mixture"]).qubits["q0"]


def test_its_probabilities_are_those_of_the_true_model():
    train, test = (points(4000, seed, distance=4, thermal=0.05) for seed in (0, 1))
    centres = np.array([0, 4 * np.exp(0.4j)]) + (20 - 7j)
    true = np.exp(-(abs(test.values[:, None] - centres) ** 2) / 2) @ [[0.95, 0.05], [0.05, 0.95]]
    found = kr.Mixture().fit(train.records).predict_proba(test.values)
    assert abs(found - true / true.sum(axis=1, keepdims=True)).mean() < 0.012


def test_the_likelihood_is_scipys_and_each_step_raises_it():
    train = points(1000, thermal=0.05, leak=0.2)
    values = np.stack([train.values.real - 20, train.values.imag + 7], axis=1)
    fit = _LabelledPoints(values, train.labels, 2)
    blobs = fit.start()
    totals = []
    for _ in range(4):
        blobs, log_likelihoods = fit.settled(blobs, steps=1)
        totals.append(log_likelihoods.sum())
    normals = [scipy.stats.multivariate_normal(*each) for each in zip(blobs.means, blobs.covariances, strict=True)]
    densities = (np.transpose([each.pdf(values) for each in normals]) * blobs.weights[train.labels]).sum(axis=1)
    np.testing.assert_allclose(log_likelihoods, np.log(2 * np.pi * densities))
    assert (np.diff(totals) > 0).all()


@pytest.mark.parametrize(
    "device",
    [
        {"distance": 3.5, "thermal": 0.01},
        {"distance": 7, "thermal": 0.02, "decay": 0.15},
        {"distance": 6, "leak": 0.15, "decay": 0.03},
    ],
    ids=["overlap", "decay", "leakage"],
)
def test_the_errors_are_split_as_the_hidden_levels_say(device):
    train, test = (points(4000, seed, **device) for seed in (0, 1))
    qubit = diagnosed(train, test)
    is_wrong = qubit.methods["mixture"].predict(test.values).astype(int) != test.labels
    hidden = [np.mean(is_wrong & (test.history == cause)) for cause in (STAYED, CHANGED, LEAKED)]
    np.testing.assert_allclose(list(qubit.blobs.error_budget.values()), hidden, atol=0.005)
    assert sum(qubit.blobs.error_budget.values()) == pytest.approx(1 - qubit.score.fidelity)
    assert qubit.blobs.leakage["1"] == pytest.approx(np.mean(train.history[1::2] == LEAKED), abs=0.01)
    assert qubit.blobs.snr == pytest.approx(device["distance"] / 2, rel=0.06)


def test_a_leaked_level_between_two_other_states_is_no_decay():
    def three_states(seed):
        random = np.random.default_rng(seed)
        labels = np.arange(3000) % 3
        has_leaked = (labels == 1) & (random.random(3000) < 0.3)
        centres = np.where(has_leaked, 6, np.array([0, 6 + 8j, 12])[labels])
        return kr.Records.from_arrays(centres + random.normal(size=(3000, 2)) @ [1, 1j], labels)

    blobs = kr.compare(three_states(0), three_states(1), baselines=["mixture"]).qubits["q0"].blobs
    assert blobs.leakage == pytest.approx({"0": 0, "1": 0.3, "2": 0}, abs=0.04)


def test_the_thermal_populations_interval_covers_the_truth():
    intervals = [
        diagnosed(points(1500, seed, distance=3.5, thermal=0.04), points(50, 99)).blobs.thermal for seed in range(20)
    ]
    assert sum(low < 0.04 < high for _, low, high in intervals) >= 17
    assert np.mean([high - low for _, low, high in intervals]) < 0.05


def test_overlapping_blobs_get_no_split_and_no_population():
    blobs = diagnosed(points(2000, distance=1.2, thermal=0.03), points(500, 1, distance=1.2)).blobs
    assert (blobs.error_budget, blobs.thermal) == ({}, None)


def test_the_effective_temperature_inverts_boltzmanns_law():
    # h · 5 GHz / k is 239.96 mK.
    assert effective_temperature(1 / (1 + np.exp(239.96 / 60)), 5e9) == pytest.approx(0.060, rel=1e-4)
    assert effective_temperature(0.5, 5e9) is None


@given(st.floats(-6, 6), st.sampled_from([kr.Mixture, kr.Boxcar, kr.IQDiscriminant]))
def test_no_method_for_points_depends_on_the_channels_relative_scale(decades, method):
    train, test = (points(400, seed, distance=3, thermal=0.03, turn=0.8).records for seed in (0, 1))
    scale = np.array([1, 10.0**decades])
    scaled = method().fit(kr.Records.from_arrays(train.traces * scale, train.labels))
    assert np.mean(scaled.predict(test.traces * scale) == method().fit(train).predict(test.traces)) > 0.99


def test_no_straight_cut_reads_clearly_better_than_the_one_it_gives():
    def lopsided(seed):
        shots = points(20_000, seed, distance=6, leak=0.1)
        wider = np.where(shots.labels, 4, 0) * np.random.default_rng([seed, 1]).normal(size=20_000)
        return shots._replace(values=shots.values + wider * np.exp(0.8j))

    train, test = lopsided(0), lopsided(1)
    cut = cut_of(kr.Mixture().fit(train.records[:4000]).straightened())
    own = np.mean(((test.values * np.exp(-1j * np.radians(cut.degrees))).real > cut.threshold) == test.labels)
    orders = np.argsort((test.values * np.exp(-1j * np.linspace(0, 2 * np.pi, 180))[:, None]).real, axis=1)
    best = 0.5 + np.cumsum(1 - 2 * test.labels[orders], axis=1).max() / len(test.labels)
    assert own > best - 0.003
    assert own > kr.score(kr.IQDiscriminant().fit(train.records[:4000]), test.records).fidelity + 0.005


def test_the_training_shots_replace_the_mixture_only_by_a_clearly_better_method():
    train = points(2000, distance=3).records
    methods = {"iq": kr.IQDiscriminant().fit(train), "mixture": kr.Mixture().fit(train)}
    assert unless_beaten("mixture", folds_of({name: Qubits.of(each) for name, each in methods.items()})) == "mixture"
    blurred = kr.Records(
        train.traces + np.random.default_rng(0).normal(size=(2000, 1, 2)), train.labels, train.states, 1
    )
    assert (
        unless_beaten(
            "mixture", folds_of({"iq": Qubits.of(methods["iq"]), "mixture": Qubits.of(kr.Mixture().fit(blurred))})
        )
        == "iq"
    )


def test_a_refit_moves_the_blobs_with_a_turn_a_gain_and_new_leakage():
    stored = kr.Mixture().fit(points(2000, distance=6, leak=0.2).records)
    train, test = (points(2000, seed, distance=4.5, leak=0.3, turn=1.3) for seed in (1, 2))
    new, fresh = (kr.Records.from_arrays(2 * each.values, each.labels) for each in (train, test))
    best = kr.score(kr.Mixture().fit(new), fresh)
    assert kr.score(kr.refit_readout(stored, new), fresh).log_loss < best.log_loss + 0.005
    assert kr.score(kr.refit_readout(stored, new[:100]), fresh).fidelity > best.fidelity - 0.03


def rivals(train, test):
    """Whether scikit-learn's best method read each test shot right, and its mixture's log loss."""
    centre, width = train.traces.mean(axis=(0, 1)), train.traces.std(axis=(0, 1))
    known, new = ((each.traces[:, 0] - centre) / width for each in (train, test))
    logs = []
    for own in (known[train.labels == state] for state in range(len(train.states))):
        fits = [GaussianMixture(count, random_state=0).fit(own) for count in (1, 2, 3)]
        logs.append(min(fits, key=lambda fit: fit.bic(own)).score_samples(new))
    logs = np.transpose(logs - np.logaddexp.reduce(logs, axis=0))
    kinds = LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
    answers = [logs.argmax(axis=1), *(kind().fit(known, train.labels).predict(new) for kind in kinds)]
    return max((each == test.labels for each in answers), key=np.mean), -logs[range(len(test)), test.labels].mean()


@pytest.mark.skipif(not REAL_DATA.exists(), reason="needs other people's measured data")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tergite_three_states.hdf5", {}),
        ("tergite_amplitude_sweep.hdf5", {"setting": 0.06}),
        ("qibocal_four_qubits.csv", {}),
    ],
)
def test_on_measured_points_it_is_no_worse_than_scikit_learn(name, options):
    for shots in kr.read_records(REAL_DATA / name, **options).values():
        train, test = shots[::2], shots[1::2]
        mixture = kr.Mixture().fit(train)
        is_right, log_loss = rivals(train, test)
        lead = (mixture.predict_proba(test.traces).argmax(axis=1) == test.labels) - is_right.astype(float)
        assert lead.mean() > -1.96 * scipy.stats.sem(lead)
        assert kr.score(mixture, test).log_loss < log_loss + 0.02
