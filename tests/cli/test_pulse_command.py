"""pulse.py: what it writes, and what it refuses."""

import json
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pulsed import DEVICE, SQUARE, twin_of
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import kerr_readout as kr
from kerr_readout.export.request import filled

DATA = Path(__file__).parents[1] / "stored"
pytestmark = pytest.mark.usefixtures("short_designs", "undrawn")


@pytest.fixture
def pulse(command):
    twin_of(DEVICE).save("twin.safetensors")
    np.save("P.npy", SQUARE)
    return lambda *keys: command("pulse", "model=twin.safetensors", "played=P.npy", "out=out", *keys)


def test_it_writes_the_pulse_its_weights_its_page_and_its_log(pulse, command):
    result = pulse("slot=320ns", "played=440ns")
    assert result.code == 0, result.err
    assert "We recommend the change" in result.out
    assert "Designing the pulse" in result.err
    summary = json.loads(Path("out/pulse.json").read_bytes())
    heights = np.load("out/pulse.npy")
    assert summary["pulses"]["designed"]["heights"]["real"] == heights.tolist()
    assert json.loads((DATA / "pulse-v1.json").read_bytes()).keys() <= summary.keys()
    page = Path("out/pulse.html").read_text(encoding="utf-8")
    assert (page.count("<img"), "no designed pulse has been played on a real device" in page) == (2, True)
    errors = EventAccumulator("out/tensorboard").Reload().Scalars("error/designed_80_samples")
    assert len(errors) > 2

    shots = DEVICE.playing(heights).records(2000, 1)
    weights = np.load("out/weights.npy")
    margins = ((shots.traces @ [1, 1j])[:, : weights.shape[1]] @ weights[0]).real
    assert np.mean((margins > np.median(margins)) == shots.labels) > 0.9
    assert (
        command(
            "export",
            "model=out/filter.safetensors",
            "target=qick",
            "acquisition.scale=1",
            "acquisition.halved=true",
            "out=weights",
        ).code
        == 0
    )

    again = pulse("slot=320ns", "played=out/pulse.npy")
    assert (again.code, "also an input" in again.err) == (2, True)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ([], "Give either the slot"),
        (["slot=320ns", "error=1%"], "Give either the slot"),
        (["slot=320"], "Check its unit"),
        (["error=0.5"], "as 0.5% does"),
        (["slot=320ns", "played=null"], "played is needed"),
        (["slot=320ns", "played=lost (1).npy"], "lost (1).npy does not exist"),
        (["slot=320ns", "played=300ns"], "played does not match the twin's shots"),
        (["slot=320ns", "grid=3.1234ns"], "shares no short multiple"),
        (["slot=320ns", "qubit=q7"], "but not q7"),
        (["slot=320ns", f"model={DATA / 'lda-v2.safetensors'}"], "designed on a twin"),
        (["slot=8ns"], "too short for the generator"),
        (["slot=80ns"], "too short to fill the resonator, read it and empty it"),
        (["slot=320ns", "amplitude=0.01"], "An amplitude is in the unit of played"),
        (["error=0.01%"], "No pulse reaches an error of 0.01 %"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_request_that_cannot_be_met_gets_one_message(pulse, keys, words):
    result = pulse("progress=false", *keys)
    assert (result.code, len(result.err.strip().splitlines())) == (2, 1), result.err
    assert words in result.err
    assert not Path("out/pulse.npy").exists()


@pytest.mark.usefixtures("short_searches")
def test_a_qubit_that_had_another_pulse_is_named_and_stops_no_other(tmp_path):
    other = kr.Twin().fit(DEVICE.playing(SQUARE[:60]).records(1000, 0))
    chip = kr.ChipReadout({"../a": twin_of(DEVICE), "b": other})
    with pytest.warns(UserWarning, match="b gets no pulse: played does not match"):
        designs = kr.design_pulse(chip, SQUARE, slot="320ns", out=tmp_path)
    assert list(designs) == ["../a"]
    assert len(list(tmp_path.glob("*/pulse.npy"))) == 1


@pytest.mark.usefixtures("short_searches")
def test_a_twin_that_its_own_shots_put_in_doubt_is_refused(pulse):
    shots = DEVICE.records(1000, 0)
    hiss = 300 * np.random.default_rng(0).standard_normal(shots.traces.shape, np.float32)
    kr.Twin().fit(replace(shots, traces=shots.traces + hiss * (shots.labels == 1)[:, None, None])).save("odd")
    result = pulse("slot=320ns", "model=odd")
    assert (result.code, "The twin is in doubt" in result.err) == (2, True)


@pytest.mark.usefixtures("short_searches")
def test_a_twin_that_a_run_put_in_doubt_is_refused(pulse):
    other = replace(DEVICE, lifetime=500).records(1000, 1)
    kr.compare(DEVICE.records(600, 0), other, baselines=["twin"], solver="fused").methods["twin"].save("checked")
    result = pulse("slot=320ns", "model=checked")
    assert (result.code, "it expects an error of" in result.err) == (2, True)


def test_a_stored_twin_keeps_its_doubts_and_an_older_one_has_none_to_keep():
    assert "power that it expects" in kr.load_readout(DATA / "doubtful_twin-v7.safetensors").fit_record.doubts[-1]
    assert kr.load_readout(DATA / "twin-v2.safetensors").fit_record.doubts is None


def test_the_waveforms_of_a_kept_design_keep_its_area_and_the_controllers_limits(tmp_path):
    (tmp_path / "waveforms.py").write_text(filled("pulse/waveforms.py.txt"))
    shutil.copy(DATA / "pulse-v1.json", tmp_path / "pulse.json")
    waveforms = runpy.run_path(str(tmp_path / "waveforms.py"))
    parts = waveforms["DESIGN"]["pulses"]["clear"]["heights"]
    area = 4 * 0.1 * complex(sum(parts["real"]), sum(parts["imag"]))
    length, i, q = waveforms["qua"](0.1, "clear")
    assert (length, complex(sum(i["samples"]), sum(q["samples"]))) == (4 * len(parts["real"]), pytest.approx(area))
    assert waveforms["shfqa"](0.1, "clear").sum() / 2 == pytest.approx(area)
    with pytest.raises(ValueError, match=r"Design it again with amplitude=1\.65"):
        waveforms["qua"](0.3)
