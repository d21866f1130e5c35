import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st
from lab import lab_shots

import kerr_readout as kr
from kerr_readout import lanes
from kerr_readout.cli.launch import protected

pytestmark = pytest.mark.usefixtures("short_searches", "undrawn")
TRACES, LABELS = lab_shots(120, samples=40, noise=1.5)
QUICK = "data.backend=fused", "data.test_shots=64", "baselines=[boxcar]", "hydra.run.dir=run"


@pytest.fixture
def folder(command, tmp_path, monkeypatch):
    """A model and its shots, in a home of their own."""
    monkeypatch.setenv("HOME", str(tmp_path))
    np.savez("shots.npz", records=TRACES, labels=LABELS)
    kr.Boxcar().fit(kr.Records.from_arrays(TRACES, LABELS, "2ns")).save("~/model")
    return tmp_path


def parsed(argument, sweeping=False):
    return OverridesParser.create().parse_overrides([protected(argument, sweeping)])[0]


@given(st.from_regex(r"[0-9_.eE+-]{1,8}|true|inf|[\w (),'=é\\-]{1,12}x", fullmatch=True))
def test_a_name_reaches_the_command_as_typed(name):
    assert parsed(f"out={name}").value() == name


@pytest.mark.parametrize(
    ("argument", "values"),
    [
        ("data.dt=choice(2ns,0.002µs)", ["2ns", "0.002µs"]),
        ("data.dt=range(1,3)", ["1", "2"]),
        ("out=007,a (1)", ["'007'", "'a (1)'"]),
        ("data.states=[00,01],[g,e]", ["['00','01']", "[g,e]"]),
    ],
)
def test_the_sweep_grammar_works_on_text_keys(argument, values):
    assert list(parsed(argument, sweeping=True).sweep_string_iterator()) == values


def test_states_that_look_like_numbers_and_a_tilde(command, folder):
    for state in (0, 1):
        np.save(f"0{state}.npy", TRACES[state == LABELS])
    options = (
        "data=file",
        "data.path={00:~/00.npy,01:~/01.npy}",
        "data.time_axis=1",
        "data.dt=2ns",
        "baselines=[boxcar]",
    )
    assert command("train", *options, "hydra.run.dir=~/2026_12").code == 0
    assert json.loads(Path("2026_12/metrics.json").read_text(encoding="utf-8"))["states"] == ["00", "01"]
    assert not Path("~").exists()


@pytest.mark.parametrize("name", ["predict", "refit"])
@pytest.mark.parametrize("out", ["~/shots.npz", "soft", "hard", "sub/../model"])
def test_no_command_writes_over_an_input(command, folder, name, out):
    os.symlink("shots.npz", "soft"), os.link("shots.npz", "hard"), os.mkdir("sub")
    before = [Path(each).read_bytes() for each in ("shots.npz", "model")]
    assert "also an input" in command(name, "model=~/model", "data.path=shots.npz", f"out={out}").err
    assert [Path(each).read_bytes() for each in ("shots.npz", "model")] == before


def test_a_run_does_not_replace_the_model_it_starts_from(command):
    kr.designed_readout("dispersive").save("run/model.safetensors")
    assert "also an input" in command("train", *QUICK, "reservoir=designed", "reservoir.path=run/model.safetensors").err


def test_a_sweep_gives_each_job_its_file_and_deletes_nobodys(command, folder):
    Path("sweep/mine").mkdir(parents=True)
    Path("sweep/mine/job.json").write_text("mine")
    options = "hydra.mode=MULTIRUN", "hydra.sweep.dir=sweep", "model=model", "data.path=shots.npz", "out=labels.csv"
    assert command("predict", *options, "data.dt=choice(2ns,0.002us)").code == 0
    assert sorted(path.name for path in folder.glob("labels*")) == ["labels.csv", "labels.job-1.csv"]
    assert Path("sweep/mine/job.json").read_text() == "mine"


def test_bad_shots_are_flagged_in_the_csv(command, folder):
    np.save("new.npy", np.where(np.arange(120)[:, None] == 77, 32767, TRACES))
    with pytest.warns(UserWarning, match="shot 77"):
        assert command("predict", "model=model", "data.path=new.npy", "out=labels.csv").code == 0
    with open("labels.csv", encoding="utf-8") as stream:
        assert [row["flagged"] for row in csv.DictReader(stream)] == ["0"] * 77 + ["1"] + ["0"] * 42


def test_an_unknown_preset_gets_the_choices(command):
    message = command("train", "reservoir=k7").err
    assert "k5, linear, tailored" in message
    assert "search path" not in message


@pytest.mark.parametrize(
    "arguments",
    [
        ("predict", "model=model", "data.path=shots.npz", "data.calibrate=false"),
        ("export", "model=model", "target=c", "robustness.chips=3"),
        ("train", "ode.rtol=0.1"),
        ("simulate", "data.duration=0.1", "shots=4", "data.train_shots=8"),
        ("train", "data=file", "data.path=shots.npz", "data.test_shots=20", "baselines=[]", "system.drive=1"),
    ],
    ids=lambda arguments: arguments[-1],
)
def test_a_key_that_would_have_no_effect_is_refused(command, folder, arguments):
    result = command(*arguments)
    assert (result.code, f"{arguments[-1].partition('=')[0]} has no effect" in result.err) == (2, True)


def test_the_keys_that_describe_a_file_serve_every_command(command, folder):
    keys = "data.path=shots.npz", "data.dt=2ns", "data.train_shots=50", "data.played=40ns", "solver=fused", "seed=1"
    assert [command(name, "model=model", *keys).code for name in ("predict", "refit")] == [0, 0]


def test_ode_and_trainer_keys_reach_their_libraries(command):
    options = "data.duration=1", "ode.method=midpoint", "trainer.max_epochs=1", "+trainer.gradient_clip_val=null"
    with pytest.warns(UserWarning, match="did not converge"):
        assert command("train", *QUICK, *options).code == 0
    assert kr.load_readout("run/model.safetensors").solver == kr.Solver(method="midpoint")
    assert "trainer is not what Lightning takes" in command("train", *QUICK, "+trainer.colour=red").err


@pytest.mark.slow
def test_a_shipped_design_says_when_it_is_for_another_system(command):
    shown = [command("train", *QUICK, "reservoir=designed", f"system.efficiency={share}").out for share in (1, 0.5)]
    assert ["made for another system (efficiency = 1.0, not 0.5)" in " ".join(out.split()) for out in shown] == [
        False,
        True,
    ]


def test_a_kernel_compiles_where_no_folder_is_writable():
    nowhere = {}
    exec("def double(x):\n    return 2 * x", nowhere)  # Numba has no place to cache a function with no file
    assert lanes.kernel(nowhere["double"])(4) == 8
