import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lab import lab_shots

import kerr_readout as kr
from benchmarks.lab_device import LabDevice
from kerr_readout.design.network.rounds import Examples, Search, bounded_loss
from kerr_readout.design.network.search import search_on
from kerr_readout.design.network.settings import TAILORED, nearest_design

QUICK = kr.DesignSettings(nodes=2, steps=150, solver="fused")


@pytest.mark.slow
def test_tuning_through_torchdiffeq_beats_the_network_it_started_from(simulator, held_out):
    train, losses = simulator.records(2048), []
    for steps in (1, 30):
        settings = replace(QUICK, steps=steps, solver="torchdiffeq", batch=64, learning_rate=0.1)
        kr.design_readout(train, held_out[:1000], settings, on_round=lambda _, loss: losses.append(loss))
    assert losses[1] < 0.8 * losses[0]


def test_an_interrupted_design_resumes_to_the_same_result(simulator, tmp_path, monkeypatch):
    shots = simulator.records(512), simulator.records(256, split="validation")
    settings = replace(QUICK, steps=10, swaps=2, polish_steps=5, scatter=0.05, noise=0.1)
    whole = kr.design_readout(*shots, settings)

    def interrupt(index, _):
        if index == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        kr.design_readout(*shots, settings, resume_dir=tmp_path, on_round=interrupt)
    rounds, next_round = [], Search.next_round
    monkeypatch.setattr(
        Search, "next_round", lambda self, earlier: rounds.append(len(earlier)) or next_round(self, earlier)
    )
    resumed = kr.design_readout(*shots, settings, resume_dir=tmp_path)
    assert rounds == [2]
    np.testing.assert_array_equal(resumed.predict_proba(shots[1].traces), whole.predict_proba(shots[1].traces))


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches", "undrawn")
def test_the_command_designs_on_a_labs_file_and_the_result_trains_and_exports(command):
    traces, labels = lab_shots(1200, samples=50, noise=2)
    np.savez("shots.npz", records=traces, labels=labels)
    data = "data=file", "data.path=shots.npz", "data.dt=2ns"
    options = "design.nodes=3", "design.steps=60", "design.solver=fused", "design.limits.graph=chain"
    assert "Designed on 960 shots" in command("design", *data, *options, "out=mine.safetensors").out
    assert kr.load_readout("mine.safetensors").reservoir.coupling[0, 2] == 0
    stored = "reservoir=designed", "reservoir.path=mine.safetensors", "hydra.run.dir=run"
    refusal = command("train", *data, *stored)
    assert (refusal.code, "shaped by 1,200 of these shots" in refusal.err) == (2, True)

    # The same shots at another gain, shuffled among fresh ones.
    fresh, more = lab_shots(500, samples=50, noise=2, seed=1)
    order = np.random.default_rng(0).permutation(1700)
    np.savez("shots.npz", records=1.5 * np.vstack([traces, fresh])[order], labels=np.append(labels, more)[order])
    result = command("train", *data, *stored)
    assert "1,200 further shots" in " ".join(result.out.split())
    found = json.loads(Path("run/metrics.json").read_text(encoding="utf-8"))
    assert (found["seen_shots"], found["test_shots"]) == (1200, 500)
    assert found["reservoir"]["fidelity"] > 0.93
    command("export", *data, "model=mine.safetensors", "robustness.chips=2", "noise.amplifier=[]", "out=chip")
    chip = json.loads(Path("chip/chip.json").read_text(encoding="utf-8"))
    assert chip["readout_time_us"] == pytest.approx(kr.load_readout("mine.safetensors").readout_time * 1e6)


@pytest.mark.parametrize(("model", "floor"), [("dispersive", 0.968), ("jc", 0.936)])
@pytest.mark.slow
def test_the_shipped_designs_are_buildable_and_keep_their_gain_after_a_refit(model, floor, cache):
    simulator, design = kr.Simulator(kr.System(model), backend="fused", cache_dir=cache), kr.designed_readout(model)
    reservoir, test = design.reservoir, simulator.records(6000, split="test")
    assert design.notes["command"].startswith(f"scripts/design.py system={model}")
    assert torch.linalg.matrix_norm(reservoir.coupling, 2) <= 1.9001
    assert 0 <= reservoir.nonlinearity.min() <= reservoir.nonlinearity.max() <= 0.1001
    assert kr.score(design, test).fidelity > floor
    for shots in (4, 40):
        assert (
            kr.score(kr.refit_readout(design, simulator.records(shots), solver="fused"), test).fidelity > floor - 0.003
        )


@pytest.mark.slow
def test_export_scales_with_kappa_and_reports_robustness(command):
    options = (
        "data.backend=fused",
        "data.test_shots=512",
        "robustness.chips=3",
        "robustness.scatter=[0.1]",
        "robustness.noise=[3]",
        "noise.photon_scales=[1000]",
        "noise.amplifier=[0,2]",
    )
    assert "kappa is needed" in command("export").err
    result = command("export", "kappa=2MHz", "photon_scale=0.1", *options, "out=chip")
    chip = json.loads(Path("chip/chip.json").read_text(encoding="utf-8"))
    np.testing.assert_allclose(chip["decay"], 2 * kr.designed_readout("dispersive").reservoir.gamma)
    assert "too few to be classical" in " ".join(result.out.split())
    ideal, scatter, noise = chip["robustness"]
    assert ideal["stored"] > scatter["refitted"] - 0.005 > scatter["stored"]
    assert noise["stored"] < ideal["stored"] - 0.02
    quiet, loud = chip["noise"]
    assert [point["photon_scale"] for point in quiet["points"]] == [0.1, 1000]
    assert quiet["points"][1]["gain_db"] - quiet["points"][0]["gain_db"] == pytest.approx(40)
    assert quiet["points"][0]["fidelity"] < quiet["filter_fidelity"] - 0.05 < quiet["points"][1]["fidelity"]
    assert loud["filter_fidelity"] < quiet["filter_fidelity"] - 0.01
    assert loud["points"][1]["fidelity"] < quiet["points"][1]["fidelity"] - 0.01


def test_the_design_keeps_its_best_round(simulator):
    shots, losses = simulator.records(256), []
    signal, labels = torch.tensor(shots.traces[:, ::8]), torch.tensor(shots.labels)
    examples = Examples(signal, labels, torch.eye(4)[labels], 0.2)
    best = Search(examples, examples, replace(QUICK, steps=5, starts=3)).best(lambda _, loss: losses.append(loss))
    assert best["loss"][0] == min(losses) < max(losses)


def test_a_saved_round_serves_only_the_shots_and_front_end_that_made_it(tmp_path):
    traces, labels = lab_shots(300, samples=24, noise=1)
    pairs, settings = np.stack([traces.real, traces.imag], axis=2) / 500, replace(QUICK, steps=2)
    cases = [(pairs, True), (pairs.reshape(300, 48), True), (pairs, False), (pairs, True)]
    for count, (values, calibrate) in zip((1, 2, 3, 3), cases, strict=True):
        shots = kr.Records.from_arrays(values, labels)
        design = kr.design_readout(shots[:200], shots[200:], settings, calibrate=calibrate, resume_dir=tmp_path)
        assert len(list(tmp_path.rglob("round-0.safetensors"))) == count
        assert design.frontend.is_identity != calibrate


def test_the_command_obeys_data_calibrate(command):
    traces, labels = lab_shots(100, samples=20, noise=1)
    np.savez("shots.npz", records=traces / 500, labels=labels)
    command("design", "data=file", "data.path=shots.npz", "data.calibrate=false", "design.steps=1", "out=raw")
    assert kr.load_readout("raw").frontend.is_identity


@pytest.mark.slow
def test_a_tailored_network_beats_the_filters_and_is_an_ordinary_model(tmp_path):
    device = LabDevice(lifetime=3000, signal=2.4)
    train, test = (kr.Records.from_arrays(*device.shots(count, count)[:2], "4ns") for count in (400, 8000))
    network = kr.tailor_readout(train, replace(QUICK, nodes=3, steps=400))
    network.save(tmp_path / "model")
    network, own = kr.load_readout(tmp_path / "model"), kr.score(network, test)
    for kind in (kr.PerStateFilter, kr.ShrinkageDiscriminant):
        lead, margin = own.lead_over(kr.score(kind().fit(train), test))
        assert lead > margin
    assert network.calibration.seen.holds(train.traces).all()
    stream = network.stream()
    stream.push(test.traces[:5])
    np.testing.assert_allclose(stream.decision, network.predict_proba(test.traces[:5]), atol=1e-3)
    turned = replace(test, traces=3 * test.traces[..., ::-1] + 100)
    assert (
        kr.score(kr.refit_readout(network, turned[:100], solver="fused"), turned[100:]).fidelity > own.fidelity - 0.006
    )


@pytest.fixture(scope="module")
def lab_twin():
    return kr.Twin().fit(LabDevice().records(400, 0))


@pytest.mark.slow
def test_a_shipped_start_is_ahead_of_a_random_one(lab_twin):
    search = search_on(lab_twin, replace(TAILORED, steps=60))
    least = float(bounded_loss(search.validation.targets.square().log(), search.validation.targets).mean())
    warm, cold = (each.next_round([])["loss"][0] - least for each in (search, replace(search, warm_starts=[])))
    assert warm < 0.6 * cold


def test_a_shipped_start_follows_a_mirrored_signal(lab_twin):
    search = search_on(lab_twin, replace(TAILORED, steps=5))
    signs = torch.tensor([-1.0, 1.0])
    mirrored = replace(search, train=replace(search.train, signal=search.train.signal * signs))
    usual, turned = (each._ranked_warm_starts[0] for each in (search, mirrored))
    np.testing.assert_array_equal(turned["mix"], signs.numpy()[:, None] * usual["mix"])


@pytest.mark.parametrize(
    "change", [{"warm_effort": None}, {"nodes": 3}, {"photon_scale": 100.0}, {"limits": kr.Limits(graph="chain")}]
)
def test_only_a_search_with_a_shipped_start_is_shortened(lab_twin, change):
    warm, cold = (search_on(lab_twin, replace(TAILORED, steps=5, **each)) for each in ({}, change))
    assert (warm.settings.starts, warm.settings.swaps, warm.settings.polish_steps) == (2, 2, 1000)
    assert (cold.settings.starts, cold.settings.swaps, cold.settings.polish_steps) == (4, 6, 2500)
    assert (bool(warm.warm_starts), bool(cold.warm_starts)) == (True, False)


def test_a_round_that_a_callback_cut_short_is_not_found_by_a_later_design(tmp_path):
    class StopAtOnce(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = True

    shots = kr.Records.from_arrays(*lab_shots(300, samples=24, noise=1))
    design = partial(kr.design_readout, shots[:200], shots[200:], replace(QUICK, steps=20))
    cut_short = design(resume_dir=tmp_path, trainer={"callbacks": [StopAtOnce()]}).reservoir.coupling.tolist()
    later = design(resume_dir=tmp_path).reservoir.coupling.tolist()
    assert later == design().reservoir.coupling.tolist() != cut_short


def test_a_drift_shares_the_shots_among_nine_devices():
    simulator = kr.Simulator(kr.System(), duration=6, dt=0.1, backend="fused")
    train, _ = kr.design_shots(simulator, 9 * 256, 36, drift=0.5)
    # By χ, by drive, and then the steady current of the state 00.
    currents = abs(train.traces[train.labels == 0, 30:].reshape(3, 3, -1).mean(axis=2))
    assert currents[:, 2] / currents[:, 0] == pytest.approx([3] * 3, rel=0.3)
    assert (np.diff(currents[:, 2]) < 0).all()


def test_a_shipped_design_says_how_the_system_differs_from_its_own():
    assert nearest_design(kr.System())[1] == nearest_design(kr.System("jc"))[1] == []
    assert "efficiency = 1.0, not 0.5" in nearest_design(kr.System(efficiency=0.5))[1][0]
