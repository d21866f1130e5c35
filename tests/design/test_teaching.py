import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from lab import lab_records

import kerr_readout as kr
from kerr_readout.export.linear import raw_filter
from kerr_readout.tasks.plan import chosen_baselines


@pytest.mark.slow
@pytest.mark.parametrize(("model", "floor"), [("dispersive", 0.95), ("jc", 0.915)])
def test_a_taught_head_beats_the_papers_and_the_per_state_filter_from_40_shots(model, floor, simulator):
    simulator = replace(simulator, system=kr.System(model))
    test = simulator.records(2400, split="test")
    fidelities = []
    for seed in (1, 2, 3):
        network = kr.KerrReservoir.random(seed=seed)
        train = simulator.records(40, seed=seed)
        scores = kr.compare(train, test, network, baselines=["per_state", "taught"], solver="fused").scores
        fidelities.append([scores[name].fidelity for name in ("taught", "reservoir", "per_state")])
    taught, papers, per_state = np.mean(fidelities, axis=0)
    assert taught > max(floor, papers + 0.01, per_state)


@pytest.mark.usefixtures("short_searches", "undrawn")
def test_head_taught_saves_the_same_frozen_network_with_another_head(command):
    shots = lab_records(2060, noise=3, lifetime=5)
    np.savez("shots.npz", records=shots.traces, labels=shots.labels)
    keys = "data.path=shots.npz", "data.dt=2ns", "data.train_shots=60", "baselines=[lda]", "hydra.run.dir=run"
    result = command("train", *keys, "head=taught")
    with open("run/metrics.json", encoding="utf-8") as stream:
        metrics = json.load(stream)
    assert (result.code, metrics["main"], metrics["qubits"]["q0"]["main"]) == (0, "taught", "taught")
    assert (
        metrics["qubits"]["q0"]["fidelity"]
        == metrics["baselines"]["taught"]["fidelity"]
        > metrics["reservoir"]["fidelity"]
    )
    assert "a linear filter with the same help" in " ".join(result.out.split())

    taught, papers = map(kr.load_readout, ("run/model.safetensors", "run/baselines/reservoir.safetensors"))
    torch.testing.assert_close(taught.reservoir.state_dict(), papers.reservoir.state_dict(), rtol=0, atol=0)
    assert (taught.calibration.provenance.train_shots, papers.calibration.provenance.twin_shots) == (60, 0)
    assert taught.calibration.provenance.twin_shots >= 1000


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches", "undrawn")
def test_test_shots_teach_nothing_and_the_papers_row_is_as_without_a_twin():
    train = lab_records(60, noise=3)
    one, other, plain = (
        kr.compare(train, lab_records(200, noise=3, seed=seed), baselines=[name], solver="fused").methods
        for seed, name in ((1, "twin"), (2, "twin"), (1, "iq"))
    )
    np.testing.assert_array_equal(one["taught"].head.vector(), other["taught"].head.vector())
    np.testing.assert_array_equal(one["reservoir"].head.vector(), plain["reservoir"].head.vector())
    assert "taught" not in plain


@pytest.mark.slow
def test_the_taught_filter_is_linear_in_the_raw_samples_and_gains_from_the_twin():
    train, test = lab_records(40, noise=3, samples=100), lab_records(6000, noise=3, samples=100, seed=1)
    result = kr.compare(train, test, baselines=["lda", "taught_filter"], solver="fused")
    lead, margin = result.scores["taught_filter"].lead_over(result.scores["lda"])
    assert lead > margin
    weights, bias = raw_filter(result.methods["taught_filter"])
    answers = (np.tensordot(test.traces[:, : len(weights)], weights, 2) + bias).argmax(axis=1)
    assert np.mean(answers == np.concatenate(result.scores["taught_filter"].answers)) > 0.999


def test_a_taught_row_brings_one_twin_and_its_name_is_the_packages():
    assert [each.name for each in chosen_baselines(["taught", "lda"])] == ["lda", "twin"]
    assert [each.name for each in chosen_baselines([kr.Twin(), "taught_filter"])] == ["twin"]
    for choices in ({"taught": "lda"}, {"mine": "taught"}):
        with pytest.raises(kr.InputError, match="baselines cannot"):
            chosen_baselines(choices)
