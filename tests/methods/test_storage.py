import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch
from hypothesis import given
from hypothesis import strategies as st
from lab import lab_records, lab_shots
from own_methods import NearestMean
from safetensors import safe_open

import kerr_readout as kr
from kerr_readout import InputError, load_readout, read_records, save_readout
from kerr_readout.methods.storage import saving as storage
from kerr_readout.reservoir.readout import plain_loop

DATA = Path(__file__).parents[1] / "stored"
CHIP = DATA / "chip-v4.safetensors"


def test_a_saved_model_predicts_the_same(lab_readout, tmp_path):
    save_readout(lab_readout, tmp_path / "model.safetensors")
    loaded, traces = load_readout(tmp_path / "model.safetensors"), lab_shots(20, samples=450, tone=0.1)[0]
    np.testing.assert_array_equal(loaded.predict_proba(traces), lab_readout.predict_proba(traces))
    assert (loaded.settings, loaded.notes, loaded.states) == (
        lab_readout.settings,
        lab_readout.notes,
        lab_readout.states,
    )


def test_version_1_files_still_open():
    shots, model = read_records(DATA / "records-v1.h5"), load_readout(DATA / "model-v1.safetensors")
    assert (shots.traces.shape, shots.states, shots.dt, shots.time_unit) == (
        (8, 40, 2),
        ("00", "01", "10", "11"),
        0.1,
        "1/κ",
    )
    np.testing.assert_allclose(model.predict_proba(shots.traces), np.loadtxt(DATA / "probabilities-v1.txt"), atol=1e-4)


@pytest.mark.parametrize("path", sorted(set(DATA.glob("*-v[2-8].safetensors")) - {CHIP}), ids=lambda path: path.stem)
def test_later_versions_still_open(path):
    kind, _, version = path.stem.rpartition("-")
    with np.load(DATA / f"expected-{version}.npz") as expected:
        found = load_readout(path, [NearestMean]).predict_proba(expected["traces"])
        np.testing.assert_allclose(found, expected[kind], atol=1e-3)


def test_a_stored_chip_still_opens_and_exports_the_same_cuts(tmp_path):
    chip = load_readout(CHIP)
    with np.load(DATA / "expected-v4.npz") as expected:
        for name, found in chip.predict_proba(dict.fromkeys(["q3", "B2"], expected["points"])).items():
            np.testing.assert_allclose(found, expected[name], atol=1e-4)
    assert vars(chip.qubits["B2"].calibration.origin) == {"qubit": "B2", "setting": (0.2,)}
    kr.export_model(chip, "qua", tmp_path, acquisition={"scale": 4096})
    found = json.loads((tmp_path / "thresholds.json").read_bytes())
    kept = json.loads((DATA / "thresholds-v1.json").read_bytes())
    for own, other in zip(found["qubits"], kept["qubits"], strict=True):
        assert other.keys() <= own.keys()
        assert own["threshold"] == pytest.approx(other["threshold"], rel=1e-3)


def test_an_earlier_files_notes_become_its_provenance():
    design = kr.designed_readout("jc")
    assert design.calibration.provenance.design_shots == design.notes["design_shots"] + design.notes["validation_shots"]
    assert not load_readout(DATA / "reservoir-v2.safetensors").calibration.provenance.is_tuned


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_networks_own_solver_spacing_and_precision_are_stored(dtype, tmp_path):
    shots, solver = lab_records(200), kr.Solver(method="euler")
    model = kr.Readout(kr.KerrReservoir.random(3, dt=0.3, solver=solver).to(dtype), driver=plain_loop).fit(shots[:100])
    model.save(tmp_path / "model")
    loaded = load_readout(tmp_path / "model")
    assert (loaded.reservoir.solver, loaded.reservoir.dt) == (solver, 0.3)
    np.testing.assert_array_equal(loaded.predict_proba(shots.traces), model.predict_proba(shots.traces))


def test_bad_model_files_are_named(readout, tmp_path, monkeypatch):
    path = tmp_path / "model.safetensors"
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", 99)
        save_readout(readout, path)
    whole = path.read_bytes()
    torch.save({"weights": torch.ones(2)}, tmp_path / "torch.pt")
    cases = {
        whole: "newer version",
        whole[:-9]: "truncated",
        b"": "empty",
        pickle.dumps([1]): "pickle",
        (tmp_path / "torch.pt").read_bytes(): "pickle",
    }
    for content, cause in cases.items():
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            load_readout(path)


@pytest.mark.slow
def test_importing_does_no_work_and_predicting_stays_light():
    program = f"""
import sys, kerr_readout
assert "torch" not in sys.modules
kerr_readout.load_readout({str(DATA / "model-v1.safetensors")!r}).predict([[[0.0, 0.0]] * 40])
assert not {{"lightning", "matplotlib", "hydra"}} & set(sys.modules)
import kerr_readout.cli.commands, kerr_readout.workflows.stored
assert not {{"lightning", "matplotlib"}} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("frontend.width", 0),
        ("samples", 10**12),
        ("dt", 0),
        ("frontend.step", -1),
        ("states", ["a"]),
        ("settings", 3),
        ("readout_index", 0.5),
    ],
)
def test_a_damaged_description_is_named(path, value, tmp_path):
    with safe_open(DATA / "model-v1.safetensors", "numpy") as file:
        metadata, arrays = file.metadata(), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    holder = description = json.loads(metadata["description"])
    *groups, key = path.split(".")
    (holder[groups[0]] if groups else holder)[key] = value
    safetensors.numpy.save_file(arrays, tmp_path / "model", metadata | {"description": json.dumps(description)})
    with pytest.raises(InputError, match="damaged"):
        load_readout(tmp_path / "model")


@given(st.floats(0.3, 0.999))
def test_one_flipped_bit_is_noticed(readout, tmp_path_factory, place):
    save_readout(readout, path := tmp_path_factory.mktemp("flip") / "model")
    content = bytearray(path.read_bytes())
    content[int(place * len(content))] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load_readout(path)
