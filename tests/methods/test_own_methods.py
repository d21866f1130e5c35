import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays, scalar_dtypes
from lab import lab_records, line
from own_methods import Biased, NearestMean, Quadratic, StorableQuadratic, Vote

import kerr_readout as kr

SHOTS = lab_records(900)
TRAIN, TEST = SHOTS[:200], SHOTS[200:]
EACH = pytest.mark.parametrize(
    "make",
    [lambda: NearestMean(0.5), lambda: Biased(0.999), Vote, StorableQuadratic],
    ids=["plain", "subclass", "nested", "own state"],
)


def by_hand(method):
    answers = method.predict_proba(TEST.traces).argmax(axis=1)
    return np.mean([np.mean(answers[TEST.labels == state] == state) for state in (0, 1)])


def compared(baselines, train=TRAIN, test=TEST, **options):
    return kr.compare(train, test, kr.KerrReservoir.random(1), baselines=baselines, solver="fused", **options)


@EACH
def test_it_is_scored_saved_and_loaded_as_it_was_written(make, tmp_path):
    method = make()
    method.fit(TRAIN)
    assert kr.score(method, TEST).fidelity == pytest.approx(by_hand(method))
    kr.save_readout(method, tmp_path / "model")
    loaded = kr.load_readout(tmp_path / "model", [NearestMean, StorableQuadratic])
    assert type(loaded) is type(method)
    np.testing.assert_array_equal(loaded.predict_proba(TEST.traces), method.predict_proba(TEST.traces))


@EACH
def test_it_is_compared_on_the_same_shots(make, tmp_path):
    alone, template = make(), make()
    alone.fit(TRAIN)
    fitted = compared({"mine": template, "lda": "lda"}).methods["mine"]
    assert vars(template) == vars(make()), "the user's object is left as it was"
    fitted.save(tmp_path / "model")
    loaded = kr.load_readout(tmp_path / "model", [type(template)])
    assert kr.score(loaded, TEST).fidelity == pytest.approx(by_hand(alone))
    with pytest.raises(kr.InputError, match="40 samples"):
        loaded.predict(TEST.traces[:, :30])


def test_a_subclass_is_labelled_and_refitted_through_its_own_probabilities_and_never_exported_without(tmp_path):
    method = Biased(0.999).fit(TRAIN)
    assert by_hand(method) < by_hand(kr.Boxcar().fit(TRAIN)) - 0.05
    np.save(tmp_path / "shots.npy", TEST.traces)
    kr.label_file(method, tmp_path / "shots.npy", tmp_path / "labels.csv")
    written = np.loadtxt(tmp_path / "labels.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(written, method.predict_proba(TEST.traces), atol=1e-5)
    refitted = kr.refit_readout(method, TEST[:60])
    assert (type(refitted), refitted.prior) == (Biased, 0.999)
    for target in ("c", "qua"):
        with pytest.raises(kr.InputError, match="Biased"):
            kr.export_model(method, target, tmp_path / target)


@pytest.mark.parametrize("kind", [NearestMean, Biased])
def test_on_a_feedline_it_gets_its_qubits_tone_and_the_correction_for_neighbours(kind, tmp_path):
    train, test = line(400, pull=0.8), line(1000, 1, pull=0.8)
    result = compared([kind, "boxcar"], train, test)
    assert result.scores[kind.__name__].fidelity > result.scores["boxcar"].fidelity + 0.005
    result.methods[kind.__name__].save(tmp_path / "model")
    assert kr.score(kr.load_readout(tmp_path / "model", [kind]), test).fidelity == result.scores[kind.__name__].fidelity


def test_a_file_never_chooses_what_is_imported(tmp_path, monkeypatch):
    method = NearestMean()
    method.fit(TRAIN)
    monkeypatch.setattr(NearestMean, "__module__", "named_by_the_file")
    kr.save_readout(method, tmp_path / "model")
    (tmp_path / "named_by_the_file.py").write_text("class NearestMean: ...")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(kr.InputError, match=r"methods=\[NearestMean\]"):
        kr.load_readout(tmp_path / "model")
    assert "named_by_the_file" not in sys.modules


def test_one_that_cannot_be_stored_is_still_scored_and_the_run_says_so(tmp_path):
    result = compared([Quadratic], out=tmp_path)
    assert "Quadratic.estimator" in " ".join(result.remarks)
    assert json.loads((tmp_path / "metrics.json").read_bytes())["baselines"]["Quadratic"]["fidelity"] > 0.9
    assert "your method on the same shots (Quadratic)" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not (tmp_path / "baselines").exists()


@pytest.mark.parametrize(
    ("baselines", "words"),
    [
        ({"twin": NearestMean()}, "plain name"),
        ({"../up": NearestMean()}, "plain name"),
        ([NearestMean(1), NearestMean(2)], "two called"),
        ([object()], "fit and predict_proba"),
        ([type("Scores", (NearestMean,), {"predict_proba": lambda _, traces: traces[:, 0]})], "sum to one"),
        ([type("Flat", (NearestMean,), {"predict_proba": lambda _, traces: traces[:, 0, 0]})], r"\(shots, states\)"),
    ],
)
def test_what_is_no_method_is_refused(baselines, words):
    with pytest.raises(kr.InputError, match=words):
        compared(baselines)


def test_the_commands_take_it_by_its_class(command):
    np.savez("shots.npz", records=SHOTS.traces, labels=SHOTS.labels)
    baselines = "baselines=[own_methods.Biased,{_target_:own_methods.NearestMean,sharpness:3}]"
    assert command("train", "data.path=shots.npz", baselines, "solver=fused", "hydra.run.dir=run").code == 0
    predict = "predict", "model=run/baselines/NearestMean.safetensors", "data.path=shots.npz", "out=labels.csv"
    assert "methods=[module.NearestMean]" in command(*predict).err
    assert command(*predict, "methods=[own_methods.NearestMean]").code == 0
    assert len(Path("labels.csv").read_text().splitlines()) == 901
    assert kr.load_readout("run/baselines/NearestMean.safetensors", [NearestMean]).method.sharpness == 3


LEAVES = (
    st.none()
    | st.integers()
    | st.floats()
    | st.text()
    | st.complex_numbers()
    | arrays(scalar_dtypes() | st.just(np.dtype("U3")), st.sampled_from([(), (0,), (2, 3)]))
    | st.sampled_from([np.float32(1.5), np.str_("e"), torch.arange(3.0)])
)
KEYS = st.integers() | st.sampled_from(["a.b", "notes", "", ("g", 1)])


@given(
    st.recursive(LEAVES, lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(KEYS, inner), max_leaves=6)
)
def test_any_state_of_arrays_and_plain_values_comes_back_as_it_was(tmp_path_factory, value):
    kr.save_readout(NearestMean(value), path := tmp_path_factory.mktemp("state") / "model")
    assert repr(kr.load_readout(path, [NearestMean]).sharpness) == repr(value)
