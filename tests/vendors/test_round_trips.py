"""The whole way round: raw samples, the acquisition script, a fit, the export, its loader, the instrument's labels."""

import json
import runpy
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from environments import run_rig

import kerr_readout as kr
from kerr_readout.export.request import filled
from kerr_readout.methods.qubits import Qubits

pytestmark = pytest.mark.vendors
DESIGNED = Path(__file__).parents[1] / "stored/pulse-v1.json"
# Whole blocks of every script, so that the second visit meets the same shots.
SHOTS = 3072
USUAL = {
    "tones": [53e6],
    "states": ["g", "e"],
    "delay": 188,
    "points": False,
    "means": False,
    "wiring": "iq",
    "stated": {},
    "shots": SHOTS,
}
LINE, THREE = {"tones": [-81e6, 53e6, 137e6]}, {"states": ["g", "e", "f"]}
POINTS = {"points": True, "tones": [-81e6, 53e6]}
TONES = {"no tone": {"tones": [0]}, "tone": {}, "negative tone": {"tones": [-53e6], "delay": 236}, "feedline": LINE}
RAW = {"demodulated": False, "tone": "53MHz", "scale": 1, "delay": "188ns"}
# This gives the 800 counts of noise of the measured QICK traces in fastmachinelearning/ml-quantum-readout.
LAB_GAIN = 17
# For each environment: the target, its rig's own settings, and the cases.
BENCHES = {
    "qua": (
        "qua",
        {"raw": False, "origin": "pulse"},
        TONES
        | {
            "three states": THREE,
            "mirrored": {"wiring": "mirrored", "origin": "window"},
            "either side": {"tones": [62e6, -62e6]},
            "one input": {"wiring": "single", "tones": [-53e6]},
            "raw": {"raw": True, "stated": RAW | {"phase": 360 * 53e6 * 188e-9}},
            "raw, mirrored": {"raw": True, "origin": "window", "wiring": "mirrored", "stated": RAW | {"phase": 0}},
            "points": POINTS | {"stated": {"scale": 4096 / 400}},
            "points in three states": POINTS | THREE | {"stated": {"scale": 4096 / 400}},
        },
    ),
    "qick": (
        "qick",
        {"tproc": 2, "dynamic": False, "weighted": True, "rounds": 1, "gain": 1},
        TONES
        | {f"{name}, with a lab's gain": own | {"gain": LAB_GAIN} for name, own in TONES.items()}
        | {
            "feedline with more gain": LINE | {"gain": 4},
            "tProc v1": LINE | {"tproc": 1, "rounds": 5},
            "dynamic readout": {"dynamic": True},
            "traces from a plain buffer": {"weighted": False},
            "sums": POINTS | {"stated": {"scale": 1}},
            "means": POINTS | {"stated": {"scale": 1}, "means": True, "tproc": 1},
        },
    ),
    "zhinst": (
        "shfqa",
        {"measure_line": {}},
        TONES
        | {
            "late pulse": {"measure_line": {"port_delay": 24e-9, "delay_signal": 16e-9}},
            "qutrits": LINE | THREE,
            "points in three states": POINTS | THREE | {"stated": {"scale": 1}},
        },
    ),
    "qblox": (
        "qblox",
        {"module": "QRM_RF", "scheduler": False, "demodulates": True, "shots": 160},
        TONES
        | {
            "demodulator off": {"demodulates": False},
            "mirrored": {"module": "QRM", "wiring": "mirrored"},
            "one input": {"module": "QRM", "wiring": "single"},
            "QRC": {"module": "QRC"},
            "scheduler": LINE | {"scheduler": True},
            "sums": POINTS | {"stated": {"scale": 1}},
            "means": POINTS | {"stated": {"scale": 1}, "means": True},
            "scheduler's points": POINTS | {"stated": {"scale": 1}, "means": True, "scheduler": True},
        },
    ),
    "quantify": (
        "qblox",
        {"module": "QRM_RF", "scheduler": True, "demodulates": True, "shots": 200},
        {
            "no tone": {"tones": [0]},
            "no oscillator": {"tones": [0], "demodulates": False},
            "feedline": LINE,
            "points": POINTS | {"stated": {"scale": 1}, "means": True},
        },
    ),
}


def set_out(folder, target, case):
    folder.mkdir()
    case["qubits"] = [f"r{index}" for index in range(len(case["tones"]))]
    (folder / "case.json").write_text(json.dumps(case))
    kr.acquisition_script(target, folder / "script", qubits=case["qubits"], states=case["states"], shots=case["shots"])
    if case["points"]:
        levels = np.random.default_rng(0).integers(len(case["states"]), size=(SHOTS, len(case["qubits"])))
        np.save(folder / "prepared.npy", levels)


def fitted_to_points(folder, case):
    points, prepared = np.load(folder / "points.npy").T, np.load(folder / "prepared.npy").T
    shots = {name: kr.Records.from_arrays(*own) for name, *own in zip(case["qubits"], points, prepared, strict=True)}
    return kr.ChipReadout({name: kr.IQDiscriminant().fit(own[:600]) for name, own in shots.items()}), shots


def fitted_to_traces(folder):
    """As a user would, with no key. Also the shots that the rig is to read again."""
    shots = kr.read_records(folder / "shots.npz")
    if isinstance(shots, dict):
        model = kr.ChipReadout({name: kr.ShrinkageDiscriminant().fit(own[:600]) for name, own in shots.items()})
        prepared = np.transpose([own.labels for own in shots.values()])
    elif isinstance(shots, kr.FeedlineRecords):
        result = kr.compare(shots[:-60][:600], shots[-60:], baselines=["lda"], uncorrected=["lda"], solver="fused")
        model, prepared = result.methods["lda"], shots.labels
    else:
        shots = shots.with_states(tuple(json.loads((folder / "case.json").read_text())["states"]))
        model, prepared = kr.ShrinkageDiscriminant().fit(shots[:600]), shots.labels[:, None]
    if (folder / "more_shots.npz").exists():
        more = np.load(folder / "more_shots.npz")
        prepared, first = more["prepared"], shots.traces
        shots = kr.Records.from_arrays(more["traces"], prepared[:, 0])
        np.testing.assert_allclose(shots.traces[: len(first)], first, atol=1e-7)
    np.save(folder / "prepared.npy", prepared)
    return model, shots


def export_and_label(folder, target, case):
    """Python's labels, from the model as it is stored, and the export's warnings."""
    with warnings.catch_warnings(action="ignore"):
        model, shots = fitted_to_points(folder, case) if case["points"] else fitted_to_traces(folder)
    model.save(folder / "model")
    model = kr.load_readout(folder / "model")
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        kr.export_model(model, target, folder / "export", acquisition=case["stated"])
    warned = [str(each.message) for each in caught if each.category is UserWarning]
    if isinstance(shots, dict):
        return np.hstack(
            [Qubits.of(model.qubits[name]).read(own.traces).answers for name, own in shots.items()]
        ), warned
    return Qubits.of(model).read(shots.traces).answers, warned


def require_rounding_alone(folder, found, labels):
    """Only labels within reach of QICK's dropped bits may differ from Python's, and as many as the export foretold."""
    for index, entry in enumerate(json.loads((folder / "export/weights.json").read_bytes())["qubits"]):
        # A sample's product is cut to a whole count, and its trace had lost half a count in I and in Q.
        rounding = ((1 / 12 + 2 / 16) / len(entry["weights"])) ** 0.5
        gaps = found[f"arr_{index}"][found["labels"][:, index] != labels[:, index]] - entry["threshold"]
        assert np.all(abs(gaps) < 4 * rounding), folder.name
        least, most = scipy.stats.poisson.interval(0.999, entry["changed_share"] * len(labels))
        print(f"  foretold {entry['changed_share'] * len(labels):.1f} changed labels, found {len(gaps)}")
        assert least <= len(gaps) <= most, folder.name


def require_the_designed_pulse(samples, step):
    """Each rig plays a height of 1 at a fifth of its full scale."""
    design = json.loads(DESIGNED.read_bytes())
    parts = design["pulses"]["designed"]["heights"]
    heights = np.array(parts["real"]) + 1j * np.array(parts["imag"])
    middles = design["dt"] * (np.arange(len(heights)) + 0.5)
    np.testing.assert_allclose(samples[(middles / step).astype(int)], 0.2 * heights, atol=1e-3)
    assert len(samples) * step == pytest.approx(design["slot"], abs=8e-9)


@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize("environment", BENCHES)
def test_the_instrument_gives_pythons_labels(environment, tmp_path):
    target, settings, cases = BENCHES[environment]
    cases = {tmp_path / name: USUAL | settings | own for name, own in cases.items()}
    for folder, case in cases.items():
        set_out(folder, target, case)
    run_rig(environment, f"{target}_rig", "take", *cases)
    python = {folder: export_and_label(folder, target, case) for folder, case in cases.items()}
    with_pulse = list(cases)[1]
    (with_pulse / "waveforms.py").write_text(filled("pulse/waveforms.py.txt"))
    shutil.copy(DESIGNED, with_pulse / "pulse.json")
    run_rig(environment, f"{target}_rig", "read", *cases)
    require_the_designed_pulse(**np.load(with_pulse / "played.npz"))

    for folder, (labels, warned) in python.items():
        found, prepared = np.load(folder / "read.npz"), np.load(folder / "prepared.npy")
        agreement = np.mean(found["labels"] == labels)
        errors = np.mean(labels != prepared)
        print(f"{environment}, {folder.name}: {agreement:.3%} agree, with {errors:.1%} of errors")
        assert 0.01 < errors < 0.3, "the shots must be readable, and many must lie near a threshold"
        compare = runpy.run_path(str(folder / "export/check.py"))["compare"]
        for index, own in enumerate(prepared.T):
            results = found[f"arr_{index}"]
            assert compare(results, own[: len(results)], index), folder.name
            assert not compare(-results, own[: len(results)], index), folder.name
        if target == "qick" and not cases[folder]["points"]:
            require_rounding_alone(folder, found, labels)
        # At 47 counts of noise, QICK's rounding alone can miss the 99.9 %. Only then may an export warn, and it must.
        if warned:
            assert cases[folder].get("gain") == 1, warned
            assert all("dropped bits" in each for each in warned), warned
        else:
            assert agreement >= 0.999, folder.name
