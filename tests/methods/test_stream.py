"""A stream's probabilities are true at every time, or withheld."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from lab import lab_records

import kerr_readout as kr

DATA = Path(__file__).parents[1] / "stored"
TEST = lab_records(3000, noise=3.5, seed=1)


@cache
def methods():
    train = lab_records(1000, noise=3.5)
    return kr.compare(train, TEST[:50], baselines=["boxcar", "per_state", "iq", "lda", "twin"], solver="fused").methods


@pytest.mark.usefixtures("short_searches")
def test_each_method_expects_about_as_many_errors_as_it_makes_at_every_time(tmp_path):
    assert {"reservoir", "taught", "twin"} < set(methods())
    for name, method in methods().items():
        method.save(tmp_path / "model")
        stream = kr.load_readout(tmp_path / "model").stream()
        found = np.concatenate([stream.push(chunk) for chunk in np.array_split(TEST.traces, 3, axis=1)], axis=1)
        is_wrong = found.argmax(axis=2) != TEST.labels[:, None]
        doubts = 1 - found.max(axis=2)
        np.testing.assert_allclose(is_wrong.mean(axis=0), doubts.mean(axis=0), rtol=0.25, atol=0.01, err_msg=name)
        assert is_wrong[doubts < 0.05].mean() < 0.05, name


def test_a_stored_course_gives_what_it_gave():
    with np.load(DATA / "expected-v8.npz") as expected:
        found = kr.load_readout(DATA / "reservoir-v8.safetensors").stream().push(expected["traces"])
        np.testing.assert_allclose(found, expected["stream"], atol=1e-3)


def test_an_earlier_twin_streams_at_every_time():
    with np.load(DATA / "expected-v7.npz") as expected:
        found = kr.load_readout(DATA / "doubtful_twin-v7.safetensors").stream().push(expected["traces"])
    np.testing.assert_allclose(found.sum(axis=2), 1)


def test_a_model_that_was_stored_without_a_course_gives_only_its_decision():
    model = kr.load_readout(DATA / "reservoir-v4.safetensors")
    with np.load(DATA / "expected-v4.npz") as expected, pytest.warns(UserWarning, match="NaN at the other times"):
        found = model.stream().push(expected["traces"])
        np.testing.assert_allclose(found[:, model.readout_index], expected["reservoir"], atol=1e-3)
    assert np.isnan(np.delete(found, model.readout_index, axis=1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("system", ["dispersive", "jc"])
def test_a_shipped_design_streams_at_every_time(system):
    shots = kr.Simulator(kr.System(system), backend="fused").records(4096, split="test")
    found = kr.designed_readout(system).stream().push(shots.traces)
    errors = (found.argmax(axis=2) != shots.labels[:, None]).mean(axis=0)
    np.testing.assert_allclose(errors, (1 - found.max(axis=2)).mean(axis=0), atol=0.06)


def test_a_subclass_streams_through_its_own_predict_proba():
    class Contrary(kr.Boxcar):
        def predict_proba(self, traces):
            return super().predict_proba(traces)[:, ::-1]

    method = Contrary().fit(TEST[:100])
    stream = method.stream()
    stream.push(TEST.traces[100:120])
    np.testing.assert_allclose(stream.decision, method.predict_proba(TEST.traces[100:120]), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_in_the_main_job_no_method_makes_twice_the_errors_that_it_expects(simulator, seed):
    for name, score in kr.compare(simulator, solver="fused", seed=seed).scores.items():
        _, expected, made = score.bands.sum(axis=1)
        assert made < 2 * expected, name
