"""Records of a user's own operators."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from qutip_models import qutip

import kerr_readout as kr
from kerr_readout.simulate.general import step
from kerr_readout.simulate.scheme import Numerics, Randomness

X, Z, LOWER = qutip.sigmax(), qutip.sigmaz(), qutip.destroy(2)
UP, DOWN = qutip.basis(2, 0), qutip.basis(2, 1)
SAMPLES = 10


def dispersive(levels=12, drive=0.8, **options):
    a, z = qutip.destroy(levels) & qutip.qeye(2), qutip.qeye(levels) & Z
    prepared = {"g": qutip.basis([levels, 2], [0, 0]), "e": qutip.basis([levels, 2], [0, 1])}
    hamiltonian = [0.5 * z * a.dag() * a, [a + a.dag(), lambda t: drive * np.tanh(2 * t)]]
    return kr.OpenSystem(hamiltonian, [a], [0.15 * (qutip.qeye(levels) & LOWER)], prepared=prepared, **options)


def require_means_of_mesolve(hamiltonian, monitored, losses, start, observables, shots=2048, dt=0.1, **options):
    system = kr.OpenSystem(hamiltonian, monitored, losses, prepared=[start], observables=observables, **options)
    result = kr.Simulator(system, duration=SAMPLES * dt, dt=dt).trajectories(shots)
    weights = [0.5**0.5, -1j * 0.5**0.5] if options.get("heterodyne") else [1]
    channels = [
        options.get("efficiency", 1) ** 0.5 * weight * qutip.QobjEvo(c) for c in monitored for weight in weights
    ]
    times = dt * np.arange(SAMPLES * 32 + 1) / 32
    e_ops = [c + c.dag() for c in channels] + observables
    precise = {"max_step": dt / 200, "nsteps": 10**6}
    solved = qutip.mesolve(hamiltonian, start, times, monitored + losses, e_ops=e_ops, options=precise)
    values = np.array(solved.expect).real.T
    currents = ((values[1:] + values[:-1]) / 2)[:, : len(channels)].reshape(SAMPLES, 32, -1).mean(axis=1)
    expected = np.hstack([currents, values[32::32, len(channels) :]])
    found = np.concatenate([result.signal, result.populations], axis=2)
    assert np.ptp(expected, axis=0).max() > 0.2
    assert (abs(found.mean(axis=0) - expected) < 4.5 * found.std(axis=0) / shots**0.5 + 0.015).all()


# Four seeds give each rank, and either detection with one channel and with two.
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_means_of_random_systems_match_mesolve(seed):
    random = np.random.default_rng(seed)

    def channel():
        matrix = random.normal(size=(4, 4, 2)) @ [1, 1j]
        return qutip.Qobj(0.25 * matrix, dims=[[2, 2], [2, 2]])

    fixed, driven, observable = (3 * qutip.rand_herm([2, 2], density=1, seed=random) for _ in range(3))
    rate = random.uniform(1, 8)
    hamiltonian = qutip.QobjEvo([fixed, [driven, lambda t: np.cos(rate * t)]])
    monitored = [qutip.QobjEvo([channel(), lambda t: 1 + t / 2]), channel()][: 1 + seed % 2]
    start = qutip.rand_dm([2, 2], rank=1 + seed % 3, seed=random)
    options = {"heterodyne": seed % 4 in (1, 2), "efficiency": random.uniform(0.4, 1)}
    require_means_of_mesolve(hamiltonian, monitored, [channel(), channel()], start, [observable / 3], **options)


HARD = {
    "a turn a sample": (np.pi / 0.1 * X + 0.4 * Z, [0.5 * Z], [qutip.sigmay() * 0.4]),
    "a resonant drive in the lab frame": (
        [np.pi / 0.05 * Z, [X, lambda t: 2 * np.cos(2 * np.pi / 0.05 * t)]],
        [Z / 2],
        [],
    ),
    "a flip between two steps": ([0 * Z, [X, lambda t: np.pi / 0.04 * (0.71 < t < 0.73)]], [Z / 2], []),
    "a strong measurement": (4 * X, [3 * Z], []),
    "fast losses": (5 * X, [Z / 2], [3 * LOWER.dag()]),
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.slow
def test_the_step_resolves_what_the_samples_do_not(case):
    require_means_of_mesolve(*HARD[case], UP, [Z], shots=1024)


def integrate(system, noise, duration):
    """For Brownian increments (steps, channels, shots), with no jump."""
    steps, _, shots = noise.shape
    scheme = step.GeneralScheme(system, Numerics(1, duration, None, None, "torchsde", "cpu", None), steps)
    randomness = Randomness(noise.astype(np.float32), np.ones((steps, shots)), np.zeros(shots))
    return step.evolve(scheme, np.zeros(shots, int), randomness, truth=True)


@pytest.mark.slow
def test_paths_converge_to_those_of_smesolve_at_first_order():
    hamiltonian, monitored = qutip.QobjEvo([0.7 * Z, [X, lambda t: 2 * np.sin(3 * t)]]), 0.9 * LOWER + 0.4 * Z
    system = kr.OpenSystem(hamiltonian, [monitored], prepared=[DOWN], observables=[X, Z])
    noise = np.random.default_rng(0).normal(size=(2048, 1, 24)) / 2048**0.5
    options = {"method": "platen", "dt": 1 / 2048, "progress_bar": False}
    solver, times = qutip.SMESolver(hamiltonian, [monitored], False, options=options), np.linspace(0, 1, 2049)
    runs = [solver.run_from_experiment(DOWN.proj(), times, shot.T, e_ops=[X, Z]) for shot in noise.transpose(2, 0, 1)]
    expected = np.array([run.expect for run in runs])[:, :, -1].T.real
    counts = np.array([8, 16, 32, 64, 128])
    ends = [integrate(system, noise.reshape(count, -1, 1, 24).sum(axis=1), 1.0).populations[0] for count in counts]
    errors = [abs(end - expected).mean() for end in ends]
    assert errors[-1] < 0.005
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(1, abs=0.2)


def test_the_operators_of_a_system_give_its_shots():
    a, z = qutip.destroy(14) & qutip.qeye(2), qutip.qeye(14) & -Z
    prepared = [qutip.basis([14, 2], [0, state]) for state in range(2)]
    own = kr.OpenSystem(0.64 * z * a.dag() * a + 0.8 * (a + a.dag()), [a], prepared=prepared, efficiency=0.6)
    ours = kr.System(qubit_detuning=(100,), coupling=(8,), drive=0.8, qubit_decay=0, efficiency=0.6)
    found, expected = (kr.Simulator(each, duration=3).records(20, seed=4).traces for each in (own, ours))
    np.testing.assert_allclose(found, expected, atol=0.002)


def test_compare_runs_on_them_with_the_limit_and_in_their_unit():
    simulator = kr.Simulator(dispersive(time_unit="us", heterodyne=True), duration=4, dt=0.1)
    records = simulator.records(4)
    assert (records.states, records.dt, records.time_unit, records.channels) == (
        ("g", "e"),
        pytest.approx(1e-7),
        "s",
        2,
    )
    result = kr.compare(simulator, baselines=["lda", "analytic", "limit"], train_shots=200, test_shots=512)
    assert set(result.left_out) == {"analytic"}
    assert result.scores["limit"].fidelity > 0.8
    assert result.scores["reservoir"].fidelity > result.scores["limit"].fidelity - 0.05


def test_the_cache_knows_the_operators_and_not_their_functions(tmp_path):
    def traces(drive, cache_dir):
        return kr.Simulator(dispersive(drive=drive), duration=0.5, dt=0.1, cache_dir=cache_dir).records(2).traces

    first = traces(0.8, tmp_path)
    entries = sorted(tmp_path.rglob("*.safetensors"))
    np.testing.assert_array_equal(traces(0.8, tmp_path), first)
    assert sorted(tmp_path.rglob("*.safetensors")) == entries
    np.testing.assert_array_equal(traces(0.5, tmp_path), traces(0.5, None))


@pytest.mark.slow
def test_a_cutoff_that_fills_is_refused_unless_the_system_ends_there():
    with pytest.raises(kr.InputError, match=r"top of 5 levels of subsystem 0 of dims \[5, 2\]"):
        kr.Simulator(dispersive(levels=5), duration=4, dt=0.1).records(2)
    a = qutip.destroy(4).full()
    with pytest.raises(kr.InputError, match=r"top of 4 levels of the mode that monitored\[0\] lowers"):
        kr.Simulator(kr.OpenSystem(a + a.T, [a], prepared=[np.eye(4)[0]]), duration=2, dt=0.1).records(2)
    assert len(kr.Simulator(dispersive(levels=5, truncated=[]), duration=4, dt=0.1).records(2)) == 2
    qutrit = kr.OpenSystem(qutip.num(3), [qutip.num(3)], [0.1 * qutip.destroy(3)], prepared=np.eye(3))
    assert kr.Simulator(qutrit, duration=0.2, dt=0.1).records(3).states == ("0", "1", "2")


@pytest.mark.parametrize(
    ("system", "options", "cause"),
    [
        (kr.OpenSystem(40 * X, [Z], prepared=[UP]), {"step": 0.1}, "step is too coarse"),
        (kr.OpenSystem(1e9 * X, [Z], prepared=[UP]), {}, "rotating frame"),
        (kr.OpenSystem([Z, [LOWER, np.sin]], [Z], prepared=[UP]), {}, "must be Hermitian"),
        (kr.OpenSystem([X, [0, 1, 0]], [Z], prepared=[UP], tlist=[0, 0.1, 0.2]), {}, "run from t = 0 to 0.2"),
        (kr.OpenSystem([X, [0, np.nan]], [Z], prepared=[UP], tlist=[0, 0.5], order=0), {}, "not finite"),
        (kr.OpenSystem(X, [Z], prepared=[UP]), {"backend": "fused"}, "fused is for a System"),
        (kr.OpenSystem(X, [Z], prepared=[UP]), {"cutoff": 9}, "already have their size"),
        (X, {}, "must be a System, a Transmon or an OpenSystem"),
    ],
)
def test_a_simulation_that_would_be_wrong_is_refused(system, options, cause):
    with pytest.raises(kr.InputError, match=cause):
        kr.Simulator(system, duration=1, dt=0.1, **options)


def test_what_needs_a_system_says_so():
    with pytest.raises(kr.InputError, match="of a System, and got OpenSystem"):
        kr.state_posterior(dispersive(), np.zeros((1, 4)), 0.1)
    with pytest.raises(kr.InputError, match="of a System, and got Transmon"):
        kr.unconditional_state(kr.Transmon())


OWN_MODULE = """
import numpy as np
import kerr_readout as kr

def qubit(rate):
    return kr.OpenSystem(np.zeros((2, 2)), [rate**0.5 * np.diag([1, -1])], prepared={"up": [1, 0], "down": [0, 1]})
"""


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches", "undrawn")
def test_a_users_config_names_a_system_by_its_target(command, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("my_systems.py").write_text(OWN_MODULE)
    Path("mine/system").mkdir(parents=True)
    Path("mine/system/qubit.yaml").write_text("_target_: my_systems.qubit\nrate: 1\nrecord: {duration: 1, dt: 0.05}\n")
    keys = "--config-dir=mine", "system=qubit"
    result = command(
        "train", *keys, "system.rate=0.25", "data.train_shots=1000", "baselines=[boxcar]", "hydra.run.dir=run"
    )
    assert result.code == 0, result.err
    # The two means are ±2√rate, in noise of variance 1/duration: one standard deviation from the cut.
    boxcar = json.loads(Path("run/metrics.json").read_bytes())["baselines"]["boxcar"]
    assert boxcar["fidelity"] == pytest.approx(0.841, abs=0.03)
    small = "design.nodes=2", "design.steps=2", "design.solver=fused", "data.train_shots=64", "data.test_shots=64"
    _, *suggested = shlex.split(command("design", *keys, *small).out.splitlines()[-1])
    assert command("train", *suggested, "data.test_shots=64", "baselines=[boxcar]").code == 0
    assert "are for a System's qubits" in command("train", *keys, "task=tomography").err
    assert "cannot be imported" in command("train", *keys, "system._target_=my_systems.missing").err
    assert "a preset's keys" in command("train", "+system._target_=my_systems.qubit").err
