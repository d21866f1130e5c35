import json
import math
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from qutip_models import drive, qutip

import kerr_readout as kr

PER_NS = 2e-3 * np.pi
# Far from the defaults: a qubit above its resonator, with three levels prepared.
ABOVE = kr.Transmon(
    qubit_frequency=7100,
    anharmonicity=-180,
    resonator_frequency=5900,
    coupling=95,
    kappa=8,
    drive=3,
    prepared=3,
    t1=900,
)


def undressed(transmon, photons, pulse=None):
    """H, the output and the prepared kets of the Jaynes–Cummings circuit itself, in the frame of the drive."""
    dims = [transmon.levels, *photons]
    b, a, *port = (qutip.expand_operator(qutip.destroy(size), dims, index) for index, size in enumerate(dims))
    frame = transmon.drive_frequency or transmon.midway
    h = (transmon.qubit_frequency - frame) * b.dag() * b + transmon.anharmonicity / 2 * b.dag() ** 2 * b**2
    h += (transmon.resonator_frequency - frame) * a.dag() * a + transmon.coupling * (a.dag() * b + a * b.dag())
    states = (h + frame * (a.dag() * a + b.dag() * b) + sum(1e5 * f.dag() * f for f in port)).eigenstates()[1]
    bare = [qutip.basis(dims, [level] + [0] * len(photons)) for level in range(transmon.prepared)]
    kets = [max(states, key=lambda state: abs(state.overlap(ket))) for ket in bare]
    output, width = a, transmon.kappa
    if port:
        output, width = 1j * port[0], transmon.filter_kappa
        h += ((transmon.filter_frequency or transmon.midway) - frame) * port[0].dag() * port[0]
        h += (transmon.kappa * width) ** 0.5 / 2 * (a.dag() * port[0] + a * port[0].dag())
    # One wave in the line drives whichever mode meets it, as √width.
    heights = np.array(transmon.drive) * (width / transmon.kappa) ** 0.5 * (-1 if port else 1)
    return PER_NS * (h + drive(output, heights, transmon.drive_dt)), (PER_NS * width) ** 0.5 * output, b, kets


def test_the_shift_and_the_purcell_limit_have_their_textbook_values():
    weak = kr.Transmon(coupling=30, t1=None)
    detuning, alpha = weak.qubit_frequency - weak.resonator_frequency, weak.anharmonicity
    assert weak.chi == pytest.approx(30**2 * alpha / (detuning * (detuning + alpha)), rel=0.01)
    assert 1 / weak.lifetime == pytest.approx(PER_NS * weak.kappa * (30 / detuning) ** 2, rel=0.01)
    protection = replace(weak, filter_kappa=40).lifetime / weak.lifetime
    assert protection == pytest.approx((2 * detuning / 40) ** 2, rel=0.01)


@pytest.mark.parametrize(
    ("transmon", "photons"),
    [
        (replace(ABOVE, drive=(6, 3, 3j), drive_dt=20), [8]),
        pytest.param(replace(ABOVE, prepared=2, levels=3, filter_kappa=45, drive=2.5), [6, 4], marks=pytest.mark.slow),
        pytest.param(
            kr.Transmon(kappa=12, drive=5, t1=None, drive_frequency=6508, phase=0.7), [8], marks=pytest.mark.slow
        ),
    ],
    ids=["pulsed qutrit", "filter", "off resonance"],
)
def test_means_match_mesolve_on_the_undressed_circuit(transmon, photons):
    shots = kr.Simulator(transmon, duration=80, dt=2).trajectories(768)
    hamiltonian, output, lowering, kets = undressed(transmon, photons)
    losses = [output, *([lowering / transmon.t1**0.5] if transmon.t1 else [])]
    for label, ket in enumerate(kets):
        times, options = np.arange(81.0), {"nsteps": 10**6}
        field = qutip.mesolve(hamiltonian, ket, times, losses, e_ops=[output], options=options).expect[0][1::2]
        current = (2 * transmon.efficiency) ** 0.5 * field * np.exp(-1j * transmon.phase)
        found = shots.signal[shots.records.labels == label] @ [1, 1j]
        allowed = 4 * found.std(axis=0) / len(found) ** 0.5 + 0.015 * abs(current).max()
        assert (abs(found.mean(axis=0) - current) < allowed).all()


@pytest.mark.slow
def test_levels_decay_and_heat_at_their_rates():
    transmon = replace(ABOVE, drive=0.1, t1=300, thermal=0.3, kappa=30)
    shots = kr.Simulator(transmon, duration=200, dt=10).trajectories(3072)
    hamiltonian, output, lowering, kets = undressed(transmon, [3])
    # The model's top level only shifts the others.
    raising = (qutip.qdiags([1, 1, 1, 0], 0) & qutip.qeye(3)) * lowering.dag()
    losses = [output, lowering / 300**0.5, raising * (0.3 / 300) ** 0.5]
    for label, ket in enumerate(kets):
        e_ops = [each.proj() for each in kets]
        solved = qutip.mesolve(hamiltonian, ket, [0, 200], losses, e_ops=e_ops, options={"nsteps": 10**6})
        found = shots.populations[shots.records.labels == label, -1].mean(axis=0)
        np.testing.assert_allclose(found, np.array(solved.expect)[:, -1], atol=0.05)


def test_too_few_photon_levels_are_refused_or_made_up(monkeypatch):
    expected = kr.Simulator(ABOVE, duration=100, dt=4).records(6).traces
    with pytest.raises(kr.InputError, match="cutoff is too low: the top of 3 levels"):
        kr.Simulator(ABOVE, duration=100, dt=4, cutoff=3).records(6)
    monkeypatch.setattr("kerr_readout.simulate.transmon_engine.levels_for", lambda photons: 3)
    np.testing.assert_allclose(kr.Simulator(ABOVE, duration=100, dt=4).records(6).traces, expected, atol=0.002)


@pytest.mark.parametrize(
    ("changes", "duration", "cause"),
    [
        ({}, 10, "times are in ns"),
        ({"qubit_frequency": 6400}, 400, "not dispersive"),
        ({"resonator_frequency": 6.5}, 400, "in MHz"),
        ({"qubit_frequency": 5.0}, 400, "in MHz"),
        ({"resonator_frequency": 6.5e9}, 400, "in MHz"),
        ({"t1": 30e-6}, 400, "in ns"),
        ({"filter_frequency": 6500}, 400, "needs filter_kappa"),
        ({"prepared": 4}, 400, "levels must be 5"),
        ({"drive": [1, 2]}, 400, "2 heights"),
    ],
)
def test_what_the_model_does_not_cover_is_refused(changes, duration, cause):
    with pytest.raises(kr.InputError, match=cause):
        kr.Simulator(kr.Transmon(**changes), duration=duration, dt=2)


def test_the_preset_is_the_default_transmon():
    preset = OmegaConf.to_container(OmegaConf.load(Path(__file__).parents[2] / "conf/system/transmon.yaml"))
    assert {key: value for key, value in preset.items() if key not in ("_target_", "record")} == asdict(kr.Transmon())


@pytest.mark.usefixtures("short_searches")
def test_a_command_goes_from_megahertz_to_a_report(command):
    keys = "system.kappa=5", "system.drive=4", "data.test_shots=512", "baselines=[lda,analytic]"
    result = command("train", "system=transmon", *keys, "hydra.run.dir=run")
    assert result.code == 0, result.err
    assert " ns" in Path("run/report.html").read_text(encoding="utf-8")
    shots = kr.Simulator(kr.Transmon(kappa=5, drive=4, t1=None), duration=400, dt=4).trajectories(2)
    distance = np.sqrt(4 * np.sum(np.diff(shots.signal, axis=0) ** 2))
    best = 0.5 + math.erf(distance / 8**0.5) / 2
    assert json.loads(Path("run/metrics.json").read_bytes())["reservoir"]["fidelity"] == pytest.approx(best, abs=0.05)
