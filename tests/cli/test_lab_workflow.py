import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from lab import lab_shots

import kerr_readout as kr
from kerr_readout.files import MANIFEST

pytestmark = pytest.mark.usefixtures("short_searches", "undrawn")
NAMES = np.array(["g", "<b>$e$</b>", "=f"])
REAL_DATA = Path(__file__).parents[3] / "shared" / "data"


def rows(path):
    with open(path, encoding="utf-8") as stream:
        return list(csv.reader(stream))


def metrics():
    return json.loads(Path("run/metrics.json").read_text(encoding="utf-8"))


def test_from_file_to_labels_and_through_a_drift(command):
    traces, labels = lab_shots(1000, states=3, samples=80, noise=1.5)
    order, folder = np.argsort(labels), Path("run 7 (cópia)")
    folder.mkdir()
    np.savez(folder / "shots.npz", records=traces[order], labels=NAMES[labels[order]])
    result = command("train", "data=file", f"data.path={folder}/shots.npz", "data.dt=2ns", "hydra.run.dir=run")
    assert "1,000 shots, 80 samples, 2 ns apart, 2 channel(s)" in result.out
    found = metrics()
    assert found["reservoir"]["fidelity"] > max(entry["fidelity"] for entry in found["baselines"].values()) - 0.015
    assert "<b>" not in Path("run/report.html").read_text(encoding="utf-8")

    new, truth = lab_shots(300, states=3, samples=80, noise=1.5, seed=1)
    new[[1, 299]] = np.nan
    np.save("new.npy", new)
    predict = ("predict", "model=run/model.safetensors", "data.path=new.npy", "out=labels.csv")
    assert "shots 1, 299" in command(*predict).err
    assert command(*predict, "data.drop_nan=true").code == 0
    header, *table = rows("labels.csv")
    assert header == ["label", "p_g", "p_<b>$e$</b>", "p_=f"]
    assert [index for index, row in enumerate(table) if not row[0]] == [1, 299]
    assert np.mean(np.array([row[0] for row in table]) == np.array(["g", NAMES[1], "'=f"])[truth]) > 0.9
    assert sum(map(float, table[0][1:])) == pytest.approx(1, abs=1e-5)

    np.savez("drifted.npz", records=1j * traces[:24], labels=NAMES[labels[:24]])
    assert command("refit", "model=run/model.safetensors", "data.path=drifted.npz", "out=new.safetensors").code == 0
    assert np.mean(kr.load_readout("new.safetensors").predict(1j * new[2:299]) == NAMES[truth[2:299]]) > 0.9


@pytest.mark.parametrize(
    ("change", "option", "cause"),
    [
        (lambda x: x[:, :400], "seed=0", "450 samples"),
        (lambda x: x.real, "seed=0", "1 channel"),
        (lambda x: x * 100, "seed=0", "times the size"),
        (lambda x: x, "data.dt=4ns", "4 ns apart"),
        (lambda x: x, "out=new.npy", "also an input"),
    ],
)
def test_predict_refuses_data_that_does_not_fit(command, lab_readout, change, option, cause):
    kr.save_readout(lab_readout, "model.safetensors")
    np.save("new.npy", change(lab_shots(20, samples=450, tone=0.1)[0]))
    result = command("predict", "model=model.safetensors", "data.path=new.npy", option)
    assert (result.code, cause in result.err) == (2, True)
    assert sorted(path.name for path in Path().iterdir()) == [MANIFEST, "model.safetensors", "new.npy"]


@pytest.mark.slow
def test_few_shots_are_cross_validated_without_leaking(command):
    np.savez("noise.npz", records=np.random.default_rng(0).normal(size=(120, 50)), labels=np.arange(120) % 2)
    assert "5-fold" in command("train", "data=file", "data.path=noise.npz", "hydra.run.dir=run").out
    found = metrics()
    assert found["test_shots"] == 120
    assert max(entry["fidelity"] for entry in (found["reservoir"], *found["baselines"].values())) < 0.64


def test_a_single_class_is_refused(command):
    np.savez("one.npz", records=np.random.default_rng(0).normal(size=(9, 50)), labels=["g"] * 9)
    assert "single class (g)" in command("train", "data=file", "data.path=one.npz").err


@pytest.mark.slow
@pytest.mark.skipif(not REAL_DATA.exists(), reason="needs other people's measured data")
def test_twenty_measured_shots(command):
    files = f"data.path={REAL_DATA}/qick_traces.dat", f"data.labels={REAL_DATA}/qick_labels.dat"
    result = command(
        "train", "data=file", *files, "data.dt=3.25ns", "data.iq=interleaved", "baselines=[boxcar]", "hydra.run.dir=run"
    )
    assert "leaving one out" in result.out
    assert (
        round(20 * metrics()["reservoir"]["fidelity"]) >= round(20 * metrics()["baselines"]["boxcar"]["fidelity"]) - 2
    )


@pytest.mark.parametrize(("detection", "shape"), [("homodyne", (300, 40)), ("heterodyne", (300, 40, 2))])
def test_simulate_writes_the_documented_file(command, detection, shape):
    command("simulate", "system=jc", f"system.detection={detection}", "data.duration=1", "shots=300", "out=deep/F.h5")
    expected = kr.Simulator(kr.System("jc", detection=detection), duration=1).records(300, split="simulated")
    with h5py.File("deep/F.h5") as file:
        assert (file["records"].shape, file["labels"].dtype.kind, file.attrs["dt"]) == (shape, "i", 0.025)
        np.testing.assert_array_equal(file["records"][()].ravel(), expected.traces.ravel())
    assert kr.read_records("deep/F.h5").states == expected.states
