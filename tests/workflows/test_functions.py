"""The public functions do what the commands do."""

import json
from pathlib import Path

import numpy as np
import pytest
from lab import lab_records

import kerr_readout as kr
from benchmarks.lab_device import LabDevice
from kerr_readout.simulate.synthetic import transmon_shots

pytestmark = pytest.mark.usefixtures("short_searches", "undrawn")


def stored(path):
    return json.loads(Path(path).read_bytes())


def test_compare_on_a_file_is_train(command):
    shots = lab_records(500)
    np.savez("shots.npz", records=shots.traces, labels=shots.labels)
    keys = "data.dt=2ns", "data.train_shots=80", "data.test_shots=200", "seed=3", "trainer.max_epochs=50"
    command("train", "data.path=shots.npz", *keys, "baselines=[lda]", "solver=fused", "hydra.run.dir=a")
    options = {"dt": "2ns", "train_shots": 80, "test_shots": 200, "seed": 3, "trainer": {"max_epochs": 50}}
    kr.compare("shots.npz", baselines=["lda"], solver="fused", out="b", **options)
    assert stored("a/metrics.json")["qubits"] == stored("b/metrics.json")["qubits"]
    in_memory = kr.compare(shots, baselines=["lda"], solver="fused", train_shots=80, test_shots=200, seed=3)
    assert in_memory.scores["lda"].log_loss == pytest.approx(stored("a/metrics.json")["baselines"]["lda"]["log_loss"])


def test_compare_on_a_simulator_has_the_model_baselines_and_the_tasks(simulator):
    task = kr.TomographyTask(("00",), shots=20, conditional_shots=2, calibration_shots=256)
    result = kr.compare(simulator, None, "designed", baselines=["analytic"], test_shots=200, task=task, solver="fused")
    assert list(result.scores) == ["reservoir", "stored_head", "analytic"]
    assert result.task["tomography"]["states"]["00"]["state_fidelity"] > 0.8


def test_export_model_makes_the_commands_chip(command, simulator):
    keys = "data.train_shots=40", "data.test_shots=64", "robustness.chips=2", "robustness.scatter=[0.1]"
    command("export", "kappa=2MHz", "data.backend=fused", *keys, "robustness.noise=[]", "noise.amplifier=[]", "out=a")
    options = {"robustness": {"chips": 2, "scatter": [0.1], "noise": []}, "noise": {"amplifier": []}}
    design = kr.designed_readout("dispersive")
    kr.export_model(design, "chip", "b", shots=simulator, train_shots=40, test_shots=64, kappa="2MHz", **options)
    assert stored("a/chip.json") == stored("b/chip.json")
    with pytest.raises(kr.InputError, match="shots is needed"):
        kr.export_model(design, "chip", "c", kappa="2MHz")


def test_an_export_names_what_an_earlier_one_left_in_its_folder(tmp_path):
    model = kr.Boxcar().fit(lab_records(100))
    kr.export_model(model, "qick", tmp_path, acquisition={"scale": 1, "halved": True})
    with pytest.warns(UserWarning, match="check.json, check.py, load_weights.py, weights.json, from an earlier export"):
        kr.export_model(model, "c", tmp_path)


def test_simulate_file_in_shards_writes_the_commands_file(command):
    command("simulate", "source=lab", "shots=300", "seed=2", "out=a.h5")
    assert [kr.simulate_file("lab", "b.h5", 300, seed=2, shards=2, shard=shard) for shard in (0, 1, None)] == [
        256,
        44,
        300,
    ]
    np.testing.assert_array_equal(kr.read_records("a.h5").traces, kr.read_records("b.h5").traces)


def test_refit_file_writes_the_commands_model(command):
    kr.save_readout(model := kr.ShrinkageDiscriminant().fit(lab_records(200)), "old.safetensors")
    today = lab_records(300, seed=1)
    np.savez("today.npz", records=1.2 * today.traces, labels=today.labels)
    keys = "data.path=today.npz", "data.dt=2ns", "data.train_shots=60", "seed=2"
    printed = command("refit", "model=old.safetensors", *keys, "out=a.safetensors").out
    assert kr.refit_file(model, "today.npz", "b.safetensors", train_shots=60, seed=2, dt="2ns") in printed
    kr.refit_file(model, "today.npz", "c.safetensors", train_shots=60, seed=3, dt="2ns")
    first, same, reseeded = (kr.load_readout(f"{name}.safetensors").predict_proba(1.2 * today.traces) for name in "abc")
    assert (np.array_equal(first, same), np.array_equal(first, reseeded)) == (True, False)
    with pytest.raises(kr.InputError, match=r"today\.npz"):
        kr.refit_file(model, "today.npz", "today.npz", dt="2ns")


def test_design_file_writes_the_commands_model(command, simulator):
    keys = "design.steps=5", "design.solver=fused", "data.train_shots=200", "data.test_shots=80", "seed=1"
    command("design", *keys, "data.backend=fused", "cache_dir=null", "out=a.safetensors")
    settings, options = kr.DesignSettings(steps=5, solver="fused"), {"train_shots": 200, "test_shots": 80, "seed": 1}
    kr.design_file(simulator, "b.safetensors", settings, **options)
    kr.design_file(simulator, None, settings, folder="run", **options)
    traces = simulator.records(40).traces
    expected = kr.design_readout(*kr.design_shots(simulator, **options), settings).predict_proba(traces)
    for name in ("a", "b", "run/model"):
        np.testing.assert_array_equal(kr.load_readout(f"{name}.safetensors").predict_proba(traces), expected)
    assert list(Path("run/tensorboard").glob("events.*"))
    for source, out, key in [(simulator, None, "out is needed"), (simulator.records(40), "c", "source must be")]:
        with pytest.raises(kr.InputError, match=key):
            kr.design_file(source, out)


def test_the_command_refuses_what_compare_does(command, simulator):
    for keys, arguments in [
        ("+trainer.precision=17", {"trainer": {"precision": 17}}),
        ("head.l2=1", {"head": kr.HeadSettings(1)}),
    ]:
        with pytest.raises(kr.InputError) as refusal:
            kr.compare(simulator, reservoir="tailored", **arguments)
        assert command("train", "reservoir=tailored", keys).err == f"error: {refusal.value}\n"


@pytest.mark.parametrize("key", ["train_shots", "test_shots"])
def test_a_count_of_no_shots_is_refused_and_not_taken_for_the_default(key, simulator):
    with pytest.raises(kr.InputError, match=f"{key} must give each of the 4 states a shot, got 0"):
        kr.compare(simulator, **{key: 0})


@pytest.mark.parametrize("seed", [0, 2**40])
def test_the_lab_source_is_the_studies_plain_device(seed):
    ours, theirs = transmon_shots(256, seed), LabDevice().records(256, seed)
    np.testing.assert_array_equal(ours.traces, theirs.traces)
    np.testing.assert_array_equal(ours.labels, theirs.labels)
