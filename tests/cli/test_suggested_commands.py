"""Each command that a run prints is run as it is printed."""

import html
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lab import lab_records, lab_shots, line

import kerr_readout as kr

pytestmark = pytest.mark.usefixtures("undrawn")
ROOT = Path(__file__).parents[2]
QUICK = "baselines=[iq]", "solver=fused", "reservoir.nodes=2", "progress=false"
SMALL_DESIGN = "reservoir.starts=1", "reservoir.swaps=0", "reservoir.steps=2", "reservoir.polish_steps=0"
TRACES, LABELS = lab_shots(440, samples=20, noise=1)


def printed(text):
    return re.findall(r"(?m)^  (\S*(?:kerr-\w+|scripts/run|python\S*) .*)", text)[-1]


def pasted(command, text, *more):
    program, *keys = shlex.split(text)
    result = command(Path(program).name.removeprefix("kerr-"), *keys, *more)
    assert (result.code, "warning" in result.err) == (0, False), result.err
    return result


def by_state():
    traces = np.stack([TRACES[state == LABELS] for state in (0, 1)])
    traces[:, -2:] = np.nan
    np.savez("shots.npz", records=traces)
    return "data.path=shots.npz", "data.dt=2ns", "data.state_axis=0", "data.drop_nan=true"


def labels_in_a_second_file():
    np.save("shots.npy", TRACES.view(float))
    np.savetxt("labels.csv", LABELS, fmt="%d")
    return "data.path=shots.npy", "data.labels=labels.csv", "data.iq=interleaved", "data.dt=2ns"


def a_file_a_state():
    for state in (0, 1):
        np.save(f"état {state}, a.npy", TRACES[state == LABELS])
    return "data.path={0:'état 0, a.npy',1:'état 1, a.npy'}", "data.time_axis=1", "data.dt=2ns"


def named_arrays():
    np.savez("shots.npz", re=TRACES.real, im=TRACES.imag, other=TRACES.real, prep=LABELS)
    return "data.path=shots.npz", "data.records=[re,im]", "data.labels=prep", "data.dt=2ns"


def a_table():
    pd.DataFrame(TRACES.real).add_prefix("t").assign(which=LABELS).to_csv(
        "shots.csv", sep=";", decimal=",", index=False
    )
    return "data.path=shots.csv", "data.labels=which", "data.decimal=comma", "data.dt=2ns"


def a_feedline():
    np.savez("shots.npz", records=line(440).traces, labels=line(440).labels)
    return "data.path=shots.npz", "data.dt=2ns", "data.tones=[-100MHz,25MHz,75MHz]"


@pytest.mark.parametrize(
    "layout", [by_state, labels_in_a_second_file, a_file_a_state, named_arrays, a_table, a_feedline]
)
@pytest.mark.slow
@pytest.mark.usefixtures("short_searches")
def test_the_labelling_command_reads_the_runs_own_layout(command, layout):
    keys = layout()
    inputs = {path: path.read_bytes() for path in Path().iterdir()}
    pasted(command, printed(command("train", *keys, *QUICK, "hydra.run.dir=run 1").out))
    assert len(Path("run 1/labels.csv").read_text().splitlines()) == 441
    assert {path: path.read_bytes() for path in inputs} == inputs


@pytest.mark.usefixtures("short_searches")
def test_it_also_reads_new_shots_that_have_no_labels(command):
    suggested = printed(command("train", *named_arrays(), *QUICK, "hydra.run.dir=run").out)
    np.savez("new.npz", re=TRACES.real[:50], im=TRACES.imag[:50])
    assert "Wrote 50 labels" in pasted(command, suggested.replace("shots.npz", "new.npz")).out


@pytest.mark.parametrize("samples", [1, 20])
def test_a_run_from_python_suggests_one_that_works_too(command, samples):
    shots = lab_records(200, noise=1)
    shots = kr.Records(shots.traces[:, -samples:], shots.labels, shots.states, shots.dt, shots.time_unit)
    kr.compare(shots, train_shots=100, baselines=["iq"], solver="fused", out="run")
    suggested = re.search(r'class="command">(.*?)</pre>', Path("run/report.html").read_text(encoding="utf-8"))[1]
    assert "labels to run/labels.csv" in pasted(command, html.unescape(suggested)).out


def require_tailoring_to_repeat(command, *keys):
    first = command("train", *keys, "data.backend=fused", "data.test_shots=800", "baselines=[twin]", "hydra.run.dir=a")
    pasted(command, printed(first.out), *SMALL_DESIGN, "baselines=[]", "hydra.run.dir=b")
    before, after = (json.loads(Path(run, "metrics.json").read_bytes()) for run in "ab")
    assert "twin_shots" in after["model"]
    assert [after["config"][group] for group in ("system", "data")] == [
        before["config"][group] for group in ("system", "data")
    ]


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches")
def test_the_tailoring_command_repeats_the_run(command):
    require_tailoring_to_repeat(command, "reservoir=k2", "head.l2=1", "+trainer.max_time=00:00:01:00")


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches")
def test_it_repeats_a_run_of_eight_states_too(command):
    require_tailoring_to_repeat(command, "experiment=three_qubits", "reservoir.nodes=1", "data.duration=6")


def test_a_design_suggests_how_to_use_it(command):
    keys = "design.steps=1", "design.solver=fused", "design.nodes=1"
    simulated = (
        "system=jc",
        "system.drive=1.5",
        "data.duration=2",
        "data.backend=fused",
        "data.train_shots=64",
        "data.test_shots=64",
    )
    suggested = printed(command("design", *simulated, *keys, "out=a.safetensors").out)
    pasted(command, suggested, "baselines=[]", "data.test_shots=40", "hydra.run.dir=run")
    system = json.loads(Path("run/metrics.json").read_bytes())["config"]["system"]
    assert (system["model"], system["drive"]) == ("jc", 1.5)
    assert (
        "440 labels" in pasted(command, printed(command("design", *named_arrays(), *keys, "out=b.safetensors").out)).out
    )


@pytest.mark.slow
def test_a_script_that_is_run_from_another_folder_suggests_a_line_for_that_shell(tmp_path, cache):
    keys = "data.backend=fused", "data.test_shots=200", f"cache_dir={cache}", "hydra.run.dir=run", *QUICK
    first = subprocess.run([sys.executable, ROOT / "train.py", *keys], cwd=tmp_path, capture_output=True, text=True)
    second = subprocess.run(printed(first.stdout), shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert second.returncode == 0, second.stderr
    assert (tmp_path / "run/labels.csv").exists()
