"""Exports from shots that do not say how they were taken. tests/vendors goes the whole way round."""

import json
import runpy
import shutil
import sys
import warnings
from itertools import combinations
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from lab import lab_records, lab_shots

import kerr_readout as kr
from kerr_readout.export.linear import raw_filter

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = Path(__file__).parents[1] / "stored"
FINE, LENGTH = 0.5, 400  # the shots are made at 2 GS/s, and are 200 ns long


def signal(shots, states, tone_mhz, seed):
    """Narrow-band shots in counts, so that every sample rate sees the same ones."""
    traces, labels = lab_shots(shots, states, LENGTH, noise=3, colour=0.94, seed=seed)
    carrier = np.exp(2j * np.pi * tone_mhz * 1e-3 * FINE * np.arange(LENGTH))
    return (traces - (410 - 260j) + 600) * carrier + (150 - 90j), labels


def run_qua(entry, z):
    z, margins = z[:, ::2], [np.zeros(len(z))]
    phase = 2 * np.pi * entry["intermediate_frequency"] * 1e-9 * np.arange(entry["length_ns"])
    for ports, threshold in zip(entry["weights"], entry["thresholds"], strict=True):
        result = 0
        for port, weights in ports.items():
            cosine, sine = (np.repeat(*zip(*weights[part], strict=True)) for part in ("cosine", "sine"))
            assert max(abs(cosine).max(), abs(sine).max()) <= 1
            assert not np.any(cosine * 2**15 % 1)
            volts = (z.real if port == "out1" else z.imag)[:, : len(phase)] / 4096
            result = result + 2**-12 * volts @ (cosine * np.cos(phase) + sine * np.sin(phase))
        margins.append(result - threshold)
    return np.argmax(margins, axis=0)


def run_shfqa(entry, z):
    weights = np.array([np.array(each["real"]) + 1j * np.array(each["imag"]) for each in entry["weights"]])
    assert weights.shape[1] == entry["length"]
    assert entry["length"] % 16 == 0
    assert 0.999 < abs(weights).max() <= 1
    results = [0, *(weights @ z[:, : entry["length"]].T).real]
    pairs = zip(combinations(range(len(results)), 2), entry["thresholds"], strict=True)
    bits = [results[high] - results[low] > threshold for (low, high), threshold in pairs]
    return np.array(entry["assignment"])[2 ** np.arange(len(bits)) @ bits]


def run_qblox(entry, z):
    z, angle = z[:, ::2][:, : entry["length_ns"]], np.radians(360 - entry["rotation"])
    assert np.abs([entry["weights_a"], entry["weights_b"]]).max() <= 1
    return (
        np.cos(angle) * z.real @ entry["weights_a"] + np.sin(angle) * z.imag @ entry["weights_b"] >= entry["threshold"]
    )


def run_qick(entry, z, stride):
    weights = np.array(entry["weights"])
    assert abs(weights).max() <= 32_766
    z = (z[:, ::stride][:, : len(weights)] * 2**16 / 32_766).round()  # the traces had passed the default weight
    return ((z.real * weights[:, 0] - z.imag * weights[:, 1]) // 2**16).mean(axis=1) > entry["threshold"]


RUNS = {
    "qua": lambda entry, z, stride: run_qua(entry, z),
    "shfqa": lambda entry, z, stride: run_shfqa(entry, z),
    "qblox": lambda entry, z, stride: run_qblox(entry, z),
    "qick": run_qick,
}


def raw(target, tone="60MHz", **changes):
    """The facts of traces in the controller's own unit, with the tone in them."""
    own = {"halved": True} if target == "qick" else {"demodulated": False}
    return {"scale": 1, **own, **({"tone": tone} if target == "qua" else {}), **changes}


def exported(target, folder, states=2, tone=60, stride=2, pair=True, count=1.0):
    """The entry, fresh shots at 2 GS/s, and Python's labels for them."""
    (train, labels), test = signal(400, states, tone, 0), signal(1500, states, tone, 1)[0]
    train, test = (train, test) if pair else (train.real, test.real)
    model = kr.PerStateFilter().fit(kr.Records.from_arrays(count * train[:, ::stride], labels, f"{FINE * stride}ns"))
    assert "not run on an instrument" in kr.export_model(
        model, target, folder, acquisition=raw(target, f"{tone}MHz", scale=count)
    )
    expected = model.predict_proba(count * test[:, ::stride]).argmax(axis=1)
    return json.loads((folder / "weights.json").read_text())["qubits"][0], test, expected


@pytest.mark.parametrize(("tone", "stride", "pair"), [(60, 2, True), (-85, 4, True), (0, 1, True), (110, 4, False)])
@pytest.mark.parametrize(("target", "states"), [("qua", 3), ("shfqa", 3), ("qblox", 2), ("qick", 2)])
def test_the_controllers_arithmetic_gives_the_filters_labels(target, states, tone, stride, pair, tmp_path):
    count = 1 / 4096 if target in ("qua", "qick") and tone < 0 else 1.0
    entry, z, expected = exported(target, tmp_path, states, tone, stride, pair, count)
    # At another rate the noise itself differs a little, and so do shots near a threshold.
    assert np.mean(RUNS[target](entry, z, stride) == expected) > 0.98
    assert np.bincount(expected).min() > 300


def test_at_the_models_own_rate_the_weights_are_exact(tmp_path):
    for target, run, stride in (("shfqa", run_shfqa, 1), ("qblox", run_qblox, 2)):
        entry, z, expected = exported(target, tmp_path, tone=-70, stride=stride)
        assert np.mean(run(entry, z) == expected) > 0.999


def test_what_a_controller_cannot_express_is_refused_with_a_target_that_can(lab_readout, tmp_path):
    def filter_on(dt, states=2):
        return kr.PerStateFilter().fit(kr.Records.from_arrays(*lab_shots(90, states, 60, noise=1), dt))

    for model, target, words in (
        (lab_readout, "qua", "not linear.*target=c"),
        (filter_on("400ns"), "shfqa", "the limit is 2,048 ns.*target=qua"),
        (filter_on("2ns", 3), "qblox", "more than two states.*target=qua"),
        (filter_on(1.0), "qua", "no unit"),
    ):
        with pytest.raises(kr.InputError, match=words):
            kr.export_model(model, target, tmp_path, acquisition=raw(target))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("target", "states", "stride"), [("qua", 3, 2), ("shfqa", 3, 1), ("qblox", 2, 2), ("qick", 2, 2)]
)
def test_the_shots_to_check_with_get_their_labels(target, states, stride, tmp_path):
    entry = exported(target, tmp_path, states, stride=stride)[0]
    shots, results, labels = runpy.run_path(str(tmp_path / "check.py"))["examples"]()
    at_two_gigasamples = np.repeat(shots, stride, axis=1)
    np.testing.assert_array_equal(RUNS[target](entry, at_two_gigasamples, stride), labels)
    assert labels[:states].tolist() == list(range(states))
    assert results.shape == (len(labels), states - 1)


def test_the_check_tells_a_wrong_scale_and_admits_when_it_cannot_tell(tmp_path, capsys):
    exported("qblox", tmp_path)
    check = runpy.run_path(str(tmp_path / "check.py"))
    means, prepared = check["examples"]()[1][:2, 0], np.arange(200) % 2
    noise = np.ptp(means) * np.random.default_rng(0).normal(size=200)
    assert check["compare"](means[prepared] + 0.3 * noise, prepared)
    assert not check["compare"](2 * (means[prepared] + 0.3 * noise), prepared)
    assert not check["compare"](means[prepared] + 10 * noise, prepared)
    assert "too noisy to tell" in capsys.readouterr().out


def toned_filter(tone="60MHz"):
    traces, labels = signal(200, 2, 60, 0)
    return kr.PerStateFilter().fit(kr.Records.from_arrays(traces[:, ::2], labels, "1ns"), intermediate_frequency=tone)


def test_an_export_checks_what_is_stated(tmp_path):
    model = toned_filter()
    with pytest.warns(UserWarning, match="the scope ends at 1"):
        kr.export_model(model, "qblox", tmp_path, acquisition={"scale": 1, "demodulated": False})
    with pytest.warns(UserWarning, match="only every 4 ns, which loses"):
        kr.export_model(toned_filter(0), "qua", tmp_path, acquisition={"scale": 1, "demodulated": False, "tone": 0})
    with warnings.catch_warnings(action="error"):
        kr.export_model(model, "qblox", tmp_path, acquisition={"scale": 2048, "demodulated": False})
    for target, stated, words in (
        ("shfqa", {"scale": 1, "demodulated": True}, "demodulated after the scope"),
        ("qua", {"scale": 1, "demodulated": True, "tone": 6e7, "wiring": "iq"}, "no multiple of 4 ns"),
        ("qua", {"tone": "fast"}, "acquisition.tone must be a number"),
        ("qua", {"tone": [1, 2]}, "lists 2 values, for 1 qubit"),
        ("qua", {"tune": 1}, "acquisition.tune is not a known key"),
    ):
        with pytest.raises(kr.InputError, match=words):
            kr.export_model(model, target, tmp_path, acquisition=stated)


@pytest.mark.parametrize(
    ("target", "stated", "missing"),
    [
        ("qua", {}, "acquisition.scale, acquisition.demodulated, acquisition.tone,"),
        ("qick", {}, "acquisition.scale, acquisition.halved,"),
        ("qblox", {}, "acquisition.scale, acquisition.demodulated,"),
        ("shfqa", {}, "acquisition.scale, acquisition.demodulated,"),
        ("qua", {"tone": "60MHz"}, "acquisition.scale, acquisition.demodulated,"),
        ("qua", {"scale": 1, "tone": "60MHz", "demodulated": True}, "acquisition.wiring,"),
        ("qick", {"scale": 1}, "acquisition.halved,"),
        ("qblox", {"delay": "8ns"}, "acquisition.scale, acquisition.demodulated,"),
        ("shfqa", {"demodulated": False}, "acquisition.scale,"),
    ],
)
def test_an_export_guesses_no_fact_of_the_signal_path(target, stated, missing, tmp_path):
    with pytest.raises(kr.InputError, match=f"needs {missing} which"):
        kr.export_model(toned_filter(), target, tmp_path, acquisition=stated)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("tone", ["60MHz", 0])
def test_weights_that_hold_a_tone_are_not_offered_to_a_scheduler(tone, tmp_path):
    kr.export_model(toned_filter(tone), "qblox", tmp_path, acquisition=raw("qblox"))
    loader = runpy.run_path(str(tmp_path / "load_weights.py"))
    assert "threshold_per_sample" not in loader["QUBITS"][0]
    with pytest.raises(ValueError, match="gain and phase"):
        loader["scheduler"](60e6)


def test_quas_loader_asks_for_the_phase_of_raw_traces(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "qm", mock.Mock())
    kr.export_model(toned_filter(), "qua", tmp_path, acquisition=raw("qua"))
    add_to_config = runpy.run_path(str(tmp_path / "load_weights.py"))["add_to_config"]

    def loaded(**changes):
        element = {"intermediate_frequency": 60e6, "time_of_flight": 200, "operations": {"readout": "pulse"}}
        config = {"elements": {"resonator": element | changes}, "pulses": {"pulse": {}}}
        add_to_config(config, "pulse")
        weights = config["integration_weights"]["kerr_q0_s1_out1"]
        return np.array(weights["cosine"])[:, 0] + 1j * np.array(weights["sine"])[:, 0]

    for changes, words in (
        ({"time_of_flight": 204}, "acquisition.phase=86.40"),
        ({"smearing": 8}, "smearing"),
        ({"outputs": {"out1": ("con1", 1)}}, "the element has"),
        ({"intermediate_frequency": 65e6}, "were taken at 60000000"),
    ):
        with pytest.raises(ValueError, match=words):
            loaded(**changes)

    unturned = loaded()
    kr.export_model(toned_filter(), "qua", tmp_path, acquisition=raw("qua", phase=90))
    add_to_config = runpy.run_path(str(tmp_path / "load_weights.py"))["add_to_config"]
    np.testing.assert_allclose(loaded(), 1j * unturned, atol=1e-12)
    np.testing.assert_allclose(loaded(intermediate_frequency=-60e6), 1j * unturned.conj(), atol=1e-12)


def test_quas_steps_for_one_input_are_the_least_squares_ones(tmp_path):
    traces, labels = signal(200, 2, 60, 0)
    shots = kr.Records.from_arrays(traces.real[:, ::2], labels, "1ns")
    model = kr.PerStateFilter().fit(shots, intermediate_frequency="60MHz")
    kr.export_model(model, "qua", tmp_path, acquisition=raw("qua"))
    weights = json.loads((tmp_path / "weights.json").read_bytes())["qubits"][0]["weights"][0]["out1"]
    found = np.transpose([np.array(weights[part])[:-1, 0] for part in ("cosine", "sine")])
    own = np.diff(raw_filter(model)[0][: 4 * len(found), 0]).reshape(-1, 4)
    phases = 2 * np.pi * 0.06 * np.arange(own.size).reshape(-1, 4)
    best = np.array(
        [np.linalg.lstsq(np.c_[np.cos(at), np.sin(at)], row)[0] for at, row in zip(phases, own, strict=True)]
    )
    np.testing.assert_allclose(found / np.linalg.norm(found), best / np.linalg.norm(best), atol=1e-4)


def test_qick_warns_of_a_signal_of_a_few_counts(tmp_path):
    traces, labels = lab_shots(300, samples=60, noise=8, colour=0)
    model = kr.PerStateFilter().fit(kr.Records.from_arrays((traces / 500).round(), labels, "3ns"))
    with pytest.warns(UserWarning, match="dropped bits"):
        kr.export_model(model, "qick", tmp_path, acquisition={"scale": 1, "halved": True})


@pytest.mark.parametrize("noise", [10, 40])
def test_qick_foretells_how_many_labels_its_dropped_bits_change(noise, tmp_path):
    labels = np.arange(40_000) % 2
    means = 0.1 * noise * (2 * labels - 1)
    inputs = np.floor(np.random.default_rng(0).normal(means[:, None, None], noise, (len(labels), 64, 2)))
    traces = inputs * 32_766 // 2**16 @ [1, 1j]
    model = kr.Boxcar().fit(kr.Records.from_arrays(traces[:1000], labels[:1000], "3ns"))
    kr.export_model(model, "qick", tmp_path, acquisition={"scale": 1, "halved": True})
    (entry,) = json.loads((tmp_path / "weights.json").read_bytes())["qubits"]
    weights = np.array(entry["weights"]) @ [1, 1j]
    results = (((inputs @ [1, 1j])[:, : len(weights)] * weights).real // 2**16).mean(axis=1)
    changed = np.mean((results > entry["threshold"]) != model.predict_proba(traces).argmax(axis=1))
    # The estimate counts a few dozen made-up shots near the threshold, and so has a standard error of about a fifth.
    assert entry["changed_share"] == pytest.approx(changed, rel=0.4)


def test_a_line_needs_no_more_integrators_than_a_channel_has(tmp_path):
    qutrit = kr.Boxcar().fit(lab_records(90, states=3))
    line = kr.Feedline([qutrit] * 9, np.zeros((27, 27)))
    with pytest.raises(kr.InputError, match=r"need 18 integrators, and a channel has 16"):
        kr.export_model(line, "shfqa", tmp_path, acquisition=raw("shfqa"))
    with pytest.warns(UserWarning, match="need 10 integrators"):
        kr.export_model(line, "shfqa", tmp_path, acquisition=raw("shfqa"), qubit=["q0", "q2", "q4", "q6", "q8"])
    assert json.loads((tmp_path / "weights.json").read_bytes())["qubits"][4]["name"] == "q8"


def test_a_line_needs_no_more_sequencers_than_a_module_has(tmp_path):
    line = kr.Feedline([kr.Boxcar().fit(lab_records(90))] * 9, np.zeros((18, 18)))
    with pytest.raises(kr.InputError, match=r"need 9 sequencers on one input, but a QRM has 6, and a QRC has 8"):
        kr.export_model(line, "qblox", tmp_path, acquisition=raw("qblox"))
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="need 8 sequencers on one input, and so a QRC"):
        kr.export_model(line, "qblox", tmp_path, acquisition=raw("qblox"), qubit=[f"q{index}" for index in range(8)])


def cut_of_points(states):
    traces, labels = lab_shots(120, states, samples=40, noise=1)
    return kr.IQDiscriminant().fit(kr.Records.from_arrays(traces.mean(axis=1), labels))


def test_a_cut_that_a_controller_cannot_hold_is_refused(tmp_path):
    chip = kr.ChipReadout({"q3": cut_of_points(2), "q7": cut_of_points(3)})
    with pytest.raises(kr.InputError, match=r"q7: target=qblox cannot.*more than two states.*'qubit="):
        kr.export_model(chip, "qblox", tmp_path, acquisition={"scale": 1})
    with pytest.raises(kr.InputError, match=r"its threshold is [\d.]+, and the limit is 8\."):
        kr.export_model(cut_of_points(2), "qua", tmp_path, acquisition={"scale": 1})
    assert not list(tmp_path.iterdir())


def test_cuts_are_written_only_once_their_unit_is_stated(tmp_path):
    def loaded():
        return runpy.run_path(str(tmp_path / "load_thresholds.py"))["scheduler"]()

    with pytest.raises(kr.InputError, match=r"needs acquisition\.scale, which"):
        kr.export_model(cut_of_points(2), "qblox", tmp_path)
    kr.export_model(cut_of_points(2), "qblox", tmp_path, acquisition={"scale": 2048})
    in_own_unit = json.loads((tmp_path / "thresholds.json").read_bytes())["qubits"][0]["threshold"]
    assert loaded()["acq_threshold"] == pytest.approx(in_own_unit / 2048)


def test_a_number_that_names_another_qubit_is_not_taken_for_a_place(tmp_path):
    chip = kr.ChipReadout(dict.fromkeys(["1", "2", "3"], cut_of_points(2)))
    kr.export_model(chip, "qblox", tmp_path, acquisition={"scale": [1, 2, 4]})
    scheduler = runpy.run_path(str(tmp_path / "load_thresholds.py"))["scheduler"]
    assert scheduler("2")["acq_threshold"] == pytest.approx(scheduler(0)["acq_threshold"] / 2)
    with pytest.raises(ValueError, match="2 could be a place or a name"):
        scheduler(2)


def test_todays_check_reads_a_kept_file_of_version_1(tmp_path):
    kr.export_model(kr.load_readout(DATA / "acquired-v6.safetensors"), "qua", tmp_path)
    today = runpy.run_path(str(tmp_path / "check.py"))["examples"]("r0")
    shutil.copy(DATA / "check-v1.json", tmp_path / "check.json")
    check = runpy.run_path(str(tmp_path / "check.py"))
    shots, results, labels = check["examples"]("r0")
    np.testing.assert_allclose(shots[:2], today[0][:2], rtol=1e-4)
    np.testing.assert_allclose(results[:2], today[1][:2], rtol=1e-4)
    assert labels[:2].tolist() == [0, 1]
    assert check["compare"](np.tile(results[:2, 0], 20), ["g", "e"] * 20, "r0")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("target", RUNS)
def test_weights_keep_every_key_of_earlier_files(target, version, tmp_path):
    kept = json.loads((DATA / f"weights-v{version}.json").read_bytes())[target]["qubits"][0]
    kr.export_model(kr.load_readout(DATA / "boxcar-v2.safetensors"), target, tmp_path, acquisition=raw(target))
    found = json.loads((tmp_path / "weights.json").read_bytes())["qubits"][0]
    # Version 1 offered a scheduler these weights, which hold a tone. That read at chance.
    assert kept.keys() - {"threshold_per_sample"} <= found.keys()
