from dataclasses import replace

import numpy as np
import pytest
import scipy.special
from qutip_models import Model

from kerr_readout import InputError, Simulator, System, conditional_state, state_posterior, unconditional_state
from kerr_readout.simulate import conditional, low_rank

SMALL = System(qubit_detuning=(5, 4), coupling=(1.6, 1.1), drive=0.5, qubit_decay=0.1, dephasing=0.05)
KET = np.array([1, 1j, -1, 1.5])
FLIP_FIRST = np.kron([[0, 1], [1, 0]], np.eye(2))
TURN_FIRST = np.kron([[0, -1j], [1j, 0]], np.eye(2))


@pytest.mark.parametrize(
    "system",
    [
        replace(SMALL, purcell=True),
        replace(SMALL, model="jc", efficiency=0.6),
        replace(SMALL, detection="heterodyne", efficiency=0.8),
    ],
    ids=["dispersive", "inefficient jc", "heterodyne"],
)
@pytest.mark.slow
def test_each_path_matches_qutip_on_the_same_record(system, monkeypatch):
    dt, model = 5e-4, Model(system, 8)
    record = Simulator(system, duration=1.5, dt=dt, cutoff=8, backend="fused").records(1, initial_states=KET).traces
    flip = model.lowering[0] + model.lowering[0].dag()
    expected = model.conditioned(KET, record[0], dt, [*model.projectors, model.d, model.d.dag() * model.d, flip])
    assert (
        abs(expected[-1] - model.means(KET, [1.5], [*model.projectors, model.d, model.d.dag() * model.d, flip])).max()
        > 0.04
    )
    for cutoff, module, unused in ((8, low_rank, "means_by_kets"), (16, conditional, "_by_density")):
        with monkeypatch.context() as patch:
            patch.delattr(module, unused)
            state = conditional_state(system, record, dt, KET, observables=[FLIP_FIRST], cutoff=cutoff)
        measured = np.column_stack([state.populations[0], state.field[0], state.photons[0], state.observables[0]])
        np.testing.assert_allclose(measured, expected, atol=0.008)


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        System("jc", qubit_decay=0.05),
        System("jc", efficiency=0.5),
        System(purcell=True, detection="heterodyne", efficiency=0.7),
    ],
    ids=["jc", "inefficient jc", "heterodyne"],
)
def test_a_few_kets_give_what_the_whole_density_matrix_gives(system, monkeypatch):
    traces = Simulator(system, duration=3, backend="fused").records(3, initial_states=KET).traces
    with monkeypatch.context() as patch:
        patch.delattr(conditional, "_by_density")
        few = conditional_state(system, traces, 0.025, KET, observables=[FLIP_FIRST, TURN_FIRST])
    monkeypatch.setattr(conditional, "_LOW_RANK_FROM", 10**6)
    whole = conditional_state(system, traces, 0.025, KET, observables=[FLIP_FIRST, TURN_FIRST])
    np.testing.assert_allclose(few.populations, whole.populations, atol=0.003)
    np.testing.assert_allclose(few.observables, whole.observables, atol=0.003)
    np.testing.assert_allclose(few.field, whole.field, atol=0.01)
    np.testing.assert_allclose(few.photons, whole.photons, atol=0.03)


@pytest.mark.slow
def test_a_shots_state_does_not_depend_on_the_shots_beside_it(monkeypatch):
    monkeypatch.delattr(conditional, "_by_density")
    system = System("jc", efficiency=0.7)
    shots = Simulator(system, duration=1, backend="fused").records(4)
    together = conditional_state(system, shots.traces, shots.dt, np.eye(4), cutoff=20)
    alone = conditional_state(system, shots.traces[1:2], shots.dt, np.eye(4)[1], cutoff=20)
    np.testing.assert_array_equal(alone.populations[0], together.populations[1])


@pytest.mark.slow
def test_a_state_of_too_high_a_rank_is_left_to_the_density_matrix(monkeypatch):
    system = System("jc", efficiency=0.5)
    traces = Simulator(system, duration=0.5, backend="fused").records(1, initial_states=KET).traces
    model = low_rank._model
    monkeypatch.setattr(low_rank, "_model", lambda *arguments: model(*arguments)._replace(most_kets=2))
    given_up = conditional_state(system, traces, 0.025, KET, cutoff=16)
    monkeypatch.setattr(conditional, "_LOW_RANK_FROM", 10**6)
    whole = conditional_state(system, traces, 0.025, KET, cutoff=16)
    np.testing.assert_array_equal(given_up.populations, whole.populations)


def test_dropping_coherences_between_sectors_changes_no_population():
    record = Simulator(SMALL, duration=2, backend="fused").records(3, initial_states=KET).traces
    blocks, whole = (conditional_state(SMALL, record, 0.025, KET, observables=o) for o in ([], [FLIP_FIRST]))
    np.testing.assert_allclose(blocks.populations, whole.populations, atol=1e-4)


def test_without_hidden_channels_the_conditional_state_is_the_trajectory():
    system = System(qubit_decay=0)
    shots = Simulator(system, duration=3, dt=0.00625, backend="fused").trajectories(8, initial_states=KET)
    populations = conditional_state(system, shots.records.traces, 0.00625, KET).populations
    assert np.ptp(populations[:, -1], axis=0).max() > 0.9
    np.testing.assert_allclose(populations, shots.populations, atol=0.02)


def test_binned_jc_records_keep_the_purcell_decay():
    """The qubit-cavity beat is too fast for the samples to show, so the filter has to average over it."""
    system = System("jc", (120,), (30,), drive=0, qubit_decay=0)
    record = Simulator(system, duration=4, dt=0.05, cutoff=3, backend="fused").records(64, initial_states=[0, 1]).traces
    excited = conditional_state(system, record, 0.05, [0, 1], cutoff=3).populations[:, -20:, 1].mean()
    model = Model(system, 3)
    expected = model.means([0, 1], 0.05 * np.arange(61, 81), model.projectors[1:]).real.mean()
    assert expected < 0.78
    assert excited == pytest.approx(expected, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (System(), [[0.719, 3.935, 3.761], [-1.992, -1.248, -1.031]]),
        (System(purcell=True), [[0.732, 3.824, 3.545], [-1.970, -1.153, -0.850]]),
        (System("jc"), [[0.774, 3.685, 3.627], [-1.991, -1.136, -0.866]]),
    ],
)
def test_unconditional_means_match_stored_mesolve_values(system, expected):
    field = unconditional_state(system, initial_states=np.eye(4)[[1, 3]]).field
    np.testing.assert_allclose(2 * field.real[:, [39, 199, 399]], expected, atol=0.003)


@pytest.mark.parametrize("options", [{}, {"efficiency": 0.5, "detection": "heterodyne"}])
def test_the_posterior_has_its_closed_form_without_decay(options):
    system = System(qubit_decay=0, crosstalk=0, drive=1.0, **options)
    traces = Simulator(system, duration=3, backend="fused").records(12).traces
    means = system.mean_current(system.pointer_states((np.arange(120) + 0.5) * 0.025))
    expected = scipy.special.softmax(-0.0125 * ((traces[:, None] - means) ** 2).sum(axis=(2, 3)), axis=1)
    np.testing.assert_allclose(state_posterior(system, traces, 0.025), expected, atol=2e-3)


@pytest.mark.parametrize("model", ["dispersive", "jc"])
@pytest.mark.slow
def test_the_backward_pass_agrees_with_the_forward_filter(model):
    """The likelihood is also exp ∫ (J m − m²/2) dt, with m the mean current that the filter predicts."""
    system, dt = replace(SMALL, model=model, efficiency=0.7, qubit_decay=0.3, drive=1.0), 0.001
    traces = Simulator(system, duration=2, dt=dt, cutoff=12, backend="fused").records(3).traces
    every, kets = np.repeat(traces, 4, axis=0), np.tile(np.eye(4), (3, 1))
    means = system.mean_current(conditional_state(system, every, dt, kets, cutoff=12).field)
    evidence = dt * (every[:, 1:] * means[:, :-1] - means[:, :-1] ** 2 / 2).sum(axis=(1, 2))
    expected = scipy.special.softmax(evidence.reshape(3, 4), axis=1)
    assert np.ptp(expected) > 0.15
    np.testing.assert_allclose(state_posterior(system, traces, dt, cutoff=12), expected, atol=0.005)


def test_records_that_do_not_fit_the_model_are_refused():
    with pytest.raises(InputError, match="1 channel"):
        conditional_state(SMALL, np.zeros((1, 5, 2)), 0.025, KET)
    with pytest.raises(InputError, match="Scale them"):
        conditional_state(SMALL, np.full((1, 5), 3000.0), 0.025, KET)
    with pytest.raises(InputError, match="Raise cutoff"):
        unconditional_state(System(), 3, cutoff=5)
    with pytest.raises(InputError, match="Raise cutoff"):
        state_posterior(System(), np.zeros((1, 120)), 0.025, cutoff=5)


@pytest.mark.parametrize(("duration", "message"), [(0.01, "duration must be 0.1 or more"), (1e9, "the limit is")])
def test_means_need_one_sample_and_no_more_than_the_limit(duration, message):
    with pytest.raises(InputError, match=message):
        unconditional_state(SMALL, duration, dt=0.1)


@pytest.mark.slow
def test_an_outlier_or_an_unlikely_stretch_leaves_the_populations_accurate(monkeypatch):
    system, bell = System("jc"), [1, 0, 0, 1]
    traces = Simulator(system, duration=2, backend="fused").records(5, initial_states=bell).traces.copy()
    traces[:2, 30, 0] = np.array([44, -25]) / 0.025**0.5
    traces[2:4, 50:66, 0] += np.array([[3], [-3]]) / 0.025**0.5
    usual = conditional_state(system, traces, 0.025, bell)
    monkeypatch.setattr(conditional, "_LOW_RANK_FROM", 10**6)
    np.testing.assert_allclose(
        usual.populations, conditional_state(system, traces, 0.025, bell).populations, atol=0.003
    )
