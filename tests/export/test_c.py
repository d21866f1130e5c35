import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from lab import feedline_shots, lab_shots, random_levels

import kerr_readout as kr
from kerr_readout.export.c import Rate, as_counts, c_files, compiled, labels_of, rate_in_words
from kerr_readout.export.fixed_point import to_fixed_point
from kerr_readout.methods.qubits import Qubits
from kerr_readout.methods.score import fidelity_on

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"
NAMES = ['g"*/\n#error', "e\\??/", "ф%s"]


def records(shots, seed=0, scale=1.0, **options):
    traces, labels = lab_shots(shots, seed=seed, **{"samples": 120, "noise": 4} | options)
    return kr.Records.from_arrays(scale * traces.round(), labels, "2ns")


def line(shots, seed):
    labels = random_levels(shots, 3, seed=seed)
    traces = feedline_shots(labels, (-0.2, 0.05, 0.15), noise=3, pull=0.8, seed=seed)
    return kr.FeedlineRecords.from_arrays(traces, labels, "2ns", ["-100MHz", "25MHz", "75MHz"])


@pytest.fixture(
    params=[
        "random",
        "filter",
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in ("volts", "designed", "version 1", "one channel", "feedline", "feedline filter")
        ),
    ]
)
def case(request, held_out):
    """A model, shots to read, and the size of a count."""
    kind, fit = request.param, lambda shots: kr.fit_readout(shots, kr.KerrReservoir.random(), solver="fused")
    if kind == "random":
        options = {"states": 3, "samples": 450, "tone": -0.1}
        return fit(records(200, **options)), records(2000, 1, **options).traces, 1.0
    if kind == "volts":
        return fit(records(200, scale=1e-5)), records(2000, 1, scale=1e-5).traces, 1e-5
    if kind == "designed":
        return kr.designed_readout("dispersive"), held_out.traces, 0.002
    if kind == "version 1":
        model = kr.load_readout(Path(__file__).parents[1] / "stored/model-v1.safetensors")
        shots = kr.read_records(Path(__file__).parents[1] / "stored/records-v1.h5").traces
        return model, shots, float(abs(shots).max()) / 20_000
    if kind == "filter":
        return (
            kr.ShrinkageDiscriminant().fit(records(300, states=3, tone=0.2)),
            records(2000, 1, states=3, tone=0.2).traces,
            1.0,
        )
    if kind == "one channel":
        train, test = records(300, tone=0.2), records(2000, 1, tone=0.2)
        return kr.Boxcar().fit(kr.Records.from_arrays(train.traces[..., 0], train.labels)), test.traces[..., :1], 1.0
    methods = kr.compare(line(400, 0), line(50, 2), baselines=["iq"], solver="fused").methods
    assert abs(methods["iq"].crosstalk).max() > 0.2
    return methods["reservoir" if kind == "feedline" else "iq"], line(2000, 1).traces, 1.0


@needs_cc
def test_c_agrees_with_python_and_no_input_overflows_it(case, tmp_path):
    for way in (["-DKR_INTEGERS_ONLY"], []):
        check_c(*case, way, tmp_path)


def check_c(model, traces, count, way, tmp_path):
    files = c_files(Qubits.of(model), count)[0]
    program = compiled(files, tmp_path, *STRICT, *way)
    counts = as_counts(traces[1:], count)  # so that the last block is not full
    counts[::7, model.samples // 2] = 32767  # glitches
    labels = labels_of(program, counts)
    assert np.mean(labels == Qubits.of(model).read(counts * count).answers) >= 0.999
    assert len(np.unique(labels)) > 1
    assert (
        subprocess.run([program], input=files["vectors.bin"], capture_output=True).stdout.decode()
        == files["vectors.txt"]
    )
    assert subprocess.run([program], input=b"abc", capture_output=True).returncode == 2

    # With the guard open, full-scale samples reach the arithmetic itself.
    opened = {name: files[name].replace("kr_reach[now]", "65535") for name in ("readout.c", "lanes.h")}
    assert all(source != files[name] for name, source in opened.items())
    checks = "-O0", "-fsanitize=undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    program = compiled(files | opened, tmp_path, *checks, *way)
    waves = np.cos(np.random.default_rng(0).uniform(0, 1.5, (60, 1, 1)) * np.indices(traces.shape[1:]).sum(axis=0))
    towards = np.sign(traces[:30] - traces.mean(axis=0))
    wild = as_counts(1e6 * np.concatenate([waves, towards, np.ones_like(waves[:1]), -np.ones_like(waves[:1])]), 1)
    assert len(labels_of(program, wild)) == len(wild)


@needs_cc
def test_names_stay_text_and_the_core_calls_no_library(tmp_path):
    shots = records(90, states=3)
    model = kr.fit_readout(
        kr.Records(shots.traces, shots.labels, tuple(NAMES), 1.0), kr.KerrReservoir.random(2), solver="fused"
    )
    probe = """#include <stdio.h>
        #include "readout.h"
        int main(void) { printf("%d", (int)sizeof(kr_state));
            for (int s = 0; s < 3; s++) printf("|%s", kr_state_names[0][s]);
            return 0; }
        """
    program = compiled(c_files(Qubits.of(model), 1)[0] | {"main.c": probe}, tmp_path, *STRICT)
    size, *names = subprocess.run([program], capture_output=True).stdout.decode().split("|")
    assert (names, int(size)) == (NAMES, to_fixed_point(Qubits.of(model), 1).state_bytes)
    subprocess.run(["cc", "-O2", "-fno-stack-protector", "-c", "readout.c"], cwd=tmp_path, check=True)
    needed = subprocess.run(["nm", "-u", "readout.o"], cwd=tmp_path, capture_output=True, text=True).stdout.split()
    assert {name.lstrip("_")[:3] for name in needed if len(name) > 1} - {"GLO"} == {"kr_"}


@needs_cc
def test_words_saturate_and_never_wrap(tmp_path):
    files = c_files(Qubits.of(kr.designed_readout("dispersive")), 0.002)[0]
    probe = """#include <stdio.h>
        #include "core.h"
        #define word(value, shift) (int)clamp(scale(value, shift), WORD)
        int main(void) { printf("%d %d %d %d", word(5 * WORD, 1), word(-WORD * WORD, -9), word(-7, 1), word(3, -2));
            printf(" %d", (int)widened(-9 * MOST_X)); }
        """
    program = compiled(files | {"core.h": files["readout.c"], "readout.c": "", "main.c": probe}, tmp_path)
    assert list(map(int, subprocess.check_output([program]).split())) == [2**30, -(2**30), -3, 12, -(2**30)]


@pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler")
def test_a_chips_qubits_share_one_cpp_program(tmp_path):
    chip = kr.ChipReadout({"Q-1": kr.Boxcar().fit(records(60)), "q_1": kr.Boxcar().fit(records(90, states=3))})
    kr.export_model(chip, "c", tmp_path, prefix="lab")
    (tmp_path / "both.cpp").write_text("""#include "0_Q_1/readout.h"
        #include "1_q_1/readout.h"
        int main() { lab_0_q_1_state one; lab_1_q_1_state other; lab_0_q_1_reset(&one); lab_1_q_1_reset(&other);
            return 10 * lab_0_q_1_models[0].states + LAB_1_Q_1_MOST_STATES; }""")
    for folder in ("0_Q_1", "1_q_1"):
        subprocess.run(["cc", "-c", "readout.c", "model.c"], cwd=tmp_path / folder, check=True)
    subprocess.run(["c++", "-Wall", "-Werror", "both.cpp", *tmp_path.glob("*/*.o")], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 23
    with pytest.raises(kr.InputError, match="prefix must be a C name"):
        kr.export_model(chip, "c", tmp_path, prefix="a;b")


def test_the_rate_is_set_beside_the_samples_own():
    calibration = kr.Boxcar().fit(records(60)).calibration
    assert "300.0 ns a sample one at a time" in (slow := rate_in_words(Rate(100, 3e-5, 1e-6), calibration))
    assert "every 2 ns, so it is not real time" in slow
    assert "keeps up" in rate_in_words(Rate(100, 1e-7, 1e-7), calibration)
    assert "not measured" in rate_in_words(None, calibration)


def test_what_c_cannot_hold_is_refused(tmp_path):
    for model, count, words in (
        (kr.Boxcar().fit(records(60, scale=1e-5)), 1, "volts_per_count is 1"),
        (kr.Boxcar().fit(records(60)), 1e-4, "beyond int16"),
        (kr.Twin().fit(records(60)), 1, "reservoir=tailored"),
    ):
        with pytest.raises(kr.InputError, match=words):
            kr.export_model(model, "c", tmp_path / "c", volts_per_count=count)
    assert not list(tmp_path.iterdir())


@needs_cc
def test_the_command_measures_the_agreement_and_spares_a_users_files(command):
    shots = records(300)
    kr.PerStateFilter().fit(shots).save("model.safetensors")
    np.savez("shots.npz", records=shots.traces, labels=shots.labels)
    arguments = "model=model.safetensors", "target=c", "out=c"
    printed = command("export", *arguments, "data.path=shots.npz").out
    assert "100.000% of the labels agree" in printed
    assert "ns in blocks of shots" in printed
    assert f"{fidelity_on(kr.load_readout('model.safetensors'), shots):.4f} in C" in printed
    Path("c/notes.txt").write_text("mine")
    assert command("export", *arguments).code == 0
    Path("c/main.c").write_text("mine")
    Path("c/model.c").unlink()
    refusal = command("export", *arguments)
    assert (refusal.code, "main.c" in refusal.err, Path("c/model.c").exists()) == (2, True, False)
    assert Path("c/main.c").read_text() == Path("c/notes.txt").read_text() == "mine"


def test_a_failed_export_leaves_the_last_one_whole(tmp_path, monkeypatch):
    kr.export_model(kr.Boxcar().fit(records(60)), "c", tmp_path)
    before, write = {path: path.read_bytes() for path in tmp_path.iterdir()}, Path.write_bytes

    def full_disk(path, content):
        if "vectors.txt" in path.name:
            raise OSError(28, os.strerror(28))
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(OSError, match="space"):
        kr.export_model(kr.Boxcar().fit(records(60, 1)), "c", tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
