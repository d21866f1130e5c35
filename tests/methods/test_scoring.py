import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest, ttest_rel
from sklearn.metrics import log_loss

from kerr_readout import Records, score
from kerr_readout.files import csv_rows
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import Calibration
from kerr_readout.methods.fidelity import JointScore, wilson_interval
from kerr_readout.methods.frontend import Frontend
from kerr_readout.tasks.parity import Tracking, latch, track


class Sign(Classifier):
    """Reads each sample's sign, and decides on the given one."""

    def __init__(self, readout_index):
        self.calibration = Calibration(
            ("0", "1"), 1.0, "", 2, Frontend.identity(1, 1.0), np.array([1, 2]), readout_index
        )

    def conditioned_scores(self, traces):
        return np.concatenate([-traces, traces], axis=2)


@given(st.integers(1, 5000), st.floats(0, 1))
def test_the_interval_is_wilsons(trials, share):
    expected = binomtest(round(share * trials), trials).proportion_ci(method="wilson")
    assert wilson_interval(round(share * trials) / trials, trials) == pytest.approx(tuple(expected), abs=1e-6)


def test_fidelity_weighs_states_alike_and_keeps_to_the_chosen_time():
    shots = Records.from_arrays([[-1, -1]] * 8 + [[1, 1], [-1, 1]], [0] * 8 + [1, 1])
    early, late = score(Sign(0), shots), score(Sign(1), shots)
    assert (early.fidelity, early.peak_fidelity, early.readout_time) == (0.75, 1.0, 1.0)
    assert early.assignment.tolist() == [[1, 0], [0.5, 0.5]]
    assert late.lead_over(early)[0] == 0.25


def test_intervals_cover_the_truth_as_often_as_they_claim():
    random, labels, covered = np.random.default_rng(0), np.repeat([0, 1], [300, 100]), []
    for _ in range(400):
        right = random.random((400, 1)) < [0.85, 0.9]
        shots = Records.from_arrays((2.0 * right - 1) * (2 * labels[:, None] - 1), labels)
        first = score(Sign(0), shots)
        lead, margin = score(Sign(1), shots).lead_over(first)
        covered.append((first.interval[0] < 0.85 < first.interval[1], abs(lead - 0.05) < margin))
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.035)


def test_a_feedlines_intervals_cover_the_truth_as_often_as_they_claim():
    random, labels, covered = np.random.default_rng(0), np.arange(400) % 2, []
    for _ in range(200):
        right = random.random((3, 400, 2)) < [0.85, 0.9]
        qubits = [Records.from_arrays((2.0 * own - 1) * (2 * labels[:, None] - 1), labels) for own in right]
        first, second = (JointScore([score(Sign(index), shots) for shots in qubits]) for index in (0, 1))
        (low, high), (lead, margin) = first.interval, second.lead_over(first)
        covered.append((low < 0.85 < high, abs(lead - 0.05) < margin))
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.04)


def test_the_log_loss_is_the_mean_over_every_chunk():
    labels = np.arange(600_000) % 2
    shots = Records.from_arrays(np.random.default_rng(0).normal(size=(600_000, 2)) + labels[:, None], labels)
    assert len(list(shots.chunks())) > 1
    assert score(Sign(0), shots).log_loss == pytest.approx(log_loss(labels, Sign(0).predict_proba(shots.traces)))


def test_a_latch_holds_inside_its_band():
    assert latch(np.array([[0.1, -0.3, -1, 0.3, 0.9, -0.2]]), band=0.5).tolist() == [[1, 1, 0, 0, 1, 1]]


def test_tracking_counts_delays_alarms_and_misses():
    truth, monitor = np.ones((4, 100), bool), np.ones((4, 100), bool)
    truth[0, 40:], monitor[0, 46:] = False, False  # found late
    truth[1, 40:] = False  # missed
    monitor[2, 60:62] = False  # a glitch: two false flips
    monitor[3, :5] = False  # still settling
    result = track(monitor, truth, dt=0.5, settle=5, patience=8)
    assert result.delays.tolist() == [3.0]
    assert (result.missed.tolist(), result.false_alarms.tolist()) == ([0, 1, 0, 0], [0, 0, 2, 0])
    np.testing.assert_allclose(result.correct, [0.94, 0.4, 0.98, 0.95])


def test_text_in_a_csv_cannot_become_a_formula(tmp_path):
    with csv_rows(tmp_path / "table.csv") as write:
        write(["=1+1", "-2+cmd|x", "@a", "-1", "+", 'g,"e"', -0.5])
    with (tmp_path / "table.csv").open() as stream:
        assert next(csv.reader(stream)) == ["'=1+1", "'-2+cmd|x", "'@a", "-1", "+", 'g,"e"', "-0.5"]


def test_two_monitors_that_miss_no_jump_are_not_known_to_be_equal():
    none = np.zeros(800, int)
    ours, theirs = (Tracking(own, none, none, none) for own in np.random.default_rng(0).uniform(0.96, 0.97, (2, 800)))
    time, jumps = ours.leads_over(theirs)
    expected = ttest_rel(ours.correct, theirs.correct).confidence_interval()
    assert (time.value - time.margin, time.value + time.margin) == pytest.approx(tuple(expected), abs=1e-6)
    assert jumps == pytest.approx((0, 1.96 / 800), rel=1e-3)
