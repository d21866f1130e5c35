"""Pulses that are designed on a twin, and played on the device that the twin was fitted to."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pulsed import DEVICE, SQUARE, error_of, twin_of

import kerr_readout as kr
from benchmarks.devices import PulsedDevice
from benchmarks.lab_device import Crossing
from kerr_readout.design.pulse.design import played_within
from kerr_readout.design.pulse.ensemble import Ensemble
from kerr_readout.design.pulse.request import Generator
from kerr_readout.design.pulse.tuning import CLEAR, STARTS, TWO_STEP, Monitor, PulseSearch, tune
from kerr_readout.twin.driven.fit import Alternatives, fit_setup

SLOT = "320ns"
ONE_QUBIT = {"qubit_detuning": [180], "coupling": [18], "chi": [0.4], "detection": "heterodyne"}
FAINT_TRANSMISSION = {"direct": 0, "kerr": 0, "signal": 1.8}
LOPSIDED = replace(DEVICE, detunings=(2.9, -0.2), signal=3.2)


def designed(device=DEVICE, **options):
    return kr.design_pulse(twin_of(device), SQUARE, **{"slot": SLOT} | options)


@pytest.fixture
def short_curves(monkeypatch):
    """The other slots' pulses take a third of a design's time, and change nothing in the slot that was asked for."""
    monkeypatch.setattr("kerr_readout.design.pulse.design._CURVE", (2.0,))
    # These families are there to compare with, which no test with this fixture does.
    for family in TWO_STEP, CLEAR:
        monkeypatch.setitem(STARTS, family, STARTS[family][:1])


def share_beyond(heights, cycles):
    power = abs(np.fft.fft(heights, 16 * len(heights))) ** 2
    return power[abs(np.fft.fftfreq(len(power))) > cycles].sum() / power.sum()


@given(st.integers(30, 400), st.floats(0.03, 0.45), st.integers(0, 99))
def test_any_sum_of_the_pieces_keeps_the_bandwidth_and_the_amplitude(samples, bandwidth, seed):
    pieces = Generator(1.0, bandwidth, 1, False).pieces(samples + int(3 / bandwidth))
    for factors in np.random.default_rng(seed).uniform(-1, 1, pieces.shape[1]), (-1) ** np.arange(pieces.shape[1]):
        assert share_beyond(pieces @ factors, bandwidth) < 0.01
    assert abs(pieces).sum(axis=1).max() <= 1 + 1e-12


@given(st.integers(1, 300), st.integers(1, 7), st.sampled_from([None, 0.05]))
def test_the_pieces_change_only_on_the_grid(samples, grid, bandwidth):
    pieces = Generator(1.0, bandwidth, grid, False).pieces(samples)
    edges = np.flatnonzero(np.diff(pieces, axis=0, append=0).any(axis=1)) + 1
    assert len(pieces) == samples
    assert not (edges % grid).any()


@pytest.mark.usefixtures("short_searches")
def test_it_halves_the_errors_as_foretold_within_the_played_photons():
    design = designed()
    peak, left = DEVICE.peak_and_left(design.heights)
    assert (len(design.heights), design.heights.dtype, design.is_recommended) == (80, float, True)
    assert 0.9 < peak < 1.01
    assert left < 0.01
    assert abs(design.heights).max() <= 2.5

    square = design.pulses["square"]
    longer = np.arange(80) < square.heights.sum() + 2
    assert DEVICE.peak_and_left(square.heights)[1] < 0.012
    assert DEVICE.peak_and_left(longer.astype(float))[1] > 0.01
    error, square_error = (error_of(DEVICE, heights) for heights in (design.heights, square.heights))
    assert design.error.low < error < design.error.high
    assert square.error.low < square_error < square.error.high
    assert design.ratio.low < error / square_error < min(0.5, design.ratio.high)
    assert design.error.value <= design.pulses["clear"].error.value < design.pulses["two_step"].error.value

    # The starting weights have seen no shot of the new pulse.
    shots = DEVICE.playing(design.heights).records(16_000, 3)
    assert 1 - kr.score(design.filter, shots).fidelity < 1.15 * error


@pytest.mark.usefixtures("short_designs")
def test_a_failed_sketch_does_not_spoil_the_curve(monkeypatch):
    def tune_longest_badly(*arguments):
        tuned = tune(*arguments)
        longest = max(tuned, key=lambda entry: entry.samples)
        return tuned | {longest: 0.1 * tuned[longest]}

    monkeypatch.setattr("kerr_readout.design.pulse.design.tune", tune_longest_badly)
    design = kr.design_pulse(twin_of(DEVICE), SQUARE, slot=SLOT)
    assert design.curve[-1].slot > design.slot
    assert design.curve[-1].designed == design.error


@dataclass(frozen=True)
class BadDriveLine(PulsedDevice):
    taps: tuple[float, ...] = (1.0,)

    @property
    def drive(self):
        return np.convolve(super().drive, self.taps)[: self.samples]


@pytest.mark.slow
@pytest.mark.usefixtures("short_curves")
@pytest.mark.parametrize(
    "changes",
    [
        {"taps": (1, *[0] * 14, 0.15)},
        {"taps": (1, *[0] * 14, -0.12)},
        FAINT_TRANSMISSION | {"taps": (1, *[0] * 18, -0.21)},
        FAINT_TRANSMISSION | {"taps": (1, *[0] * 28, -0.15)},
        {"taps": tuple(0.2 * 0.8 ** np.arange(40))},
        {"echo": (0.12, 60)},
    ],
    ids=[
        "echo before",
        "negative echo before",
        "hidden echo before",
        "late hidden echo before",
        "slow edge before",
        "echo behind",
    ],
)
def test_the_limits_hold_wherever_an_echo_or_a_slow_edge_lies(changes):
    device = BadDriveLine(**vars(DEVICE) | changes)
    peak, left = device.peak_and_left(designed(device).heights)
    assert (peak < 1.01, left < 0.012) == (True, True), (peak, left)


@pytest.mark.usefixtures("short_designs")
def test_where_no_shaped_pulse_helps_the_played_one_is_ended_in_time(monkeypatch):
    def tune_badly(bench, entries, *_):
        return {entry: np.full(entry.samples, 0.3) for entry in entries}

    monkeypatch.setattr("kerr_readout.design.pulse.design.tune", tune_badly)
    device = BadDriveLine(**vars(DEVICE) | FAINT_TRANSMISSION | {"taps": (1, *[0] * 22, 0.2)})
    design = kr.design_pulse(twin_of(device), SQUARE, slot="480ns")
    assert set(design.heights) == {0, 1} and "ended in time" in design.remarks[0]
    assert [point.designed for point in design.curve if point.slot == design.slot] == [design.error]
    left, by_square = (device.peak_and_left(each.heights)[1] for each in (design, design.pulses["square"]))
    assert 0.003 < left < 0.01 < by_square


@pytest.mark.usefixtures("short_designs")
def test_a_rough_circuit_gets_a_wider_margin():
    twin = twin_of(DEVICE)
    fit = fit_setup(twin, SQUARE)
    lefts = []
    for misfit in 0, 0.02:
        bench = Ensemble(twin, replace(fit, misfit=misfit), SQUARE, Generator(2.5, None, 1, False), is_cautious=False)
        lefts.append(DEVICE.peak_and_left(played_within(bench, 120))[1])
    assert 0.65 < lefts[1] / lefts[0] < 0.9


@pytest.mark.slow
def test_a_late_echo_is_a_rival_though_another_resonator_fits_as_well_without_one():
    device = BadDriveLine(**vars(DEVICE) | FAINT_TRANSMISSION | {"taps": (1, *[0] * 28, -0.15)})
    twin = kr.Twin().fit(device.records(3000, 1))
    fit = fit_setup(twin, SQUARE)
    assert not fit.best.line.echo
    lines = [each.line for each in Alternatives(fit).rivals]
    assert any(abs(line.echo + 0.15) < 0.06 and abs(line.echo_delay * twin.frontend.width - 29) < 3 for line in lines)


@pytest.mark.slow
@pytest.mark.parametrize("echo", [0, 0.2])
def test_any_circuit_that_the_shots_make_likely_could_be_the_device(echo):
    twin = twin_of(BadDriveLine(**vars(DEVICE) | FAINT_TRANSMISSION | {"taps": (1, *[0] * 22, echo)}))
    bench = Ensemble(twin, fit_setup(twin, SQUARE), SQUARE, Generator(2.5, None, 1, False), is_cautious=False)
    [heights] = tune(bench, [PulseSearch("designed", 80, starts=1)], Monitor()).values()

    def with_line_before(setup, pulse):
        arriving = np.convolve(pulse, setup.line.before_resonator(bench.in_bins(1), len(pulse)))
        return bench.fields(arriving[: len(pulse)], [setup])

    others = bench.alternatives
    assert bool(bench.fit.best.line.echo) == bool(echo)
    likely = [each for each in others.draws if echo or not each.line.echo] + others.rivals
    for setups, most in (likely, 0.011), (others.outliers if echo else [], 0.0135):
        for setup in setups:
            peak = with_line_before(setup, bench.seen_pulse).photons.max()
            assert with_line_before(setup, heights).left.max() < most * peak


@pytest.mark.usefixtures("short_designs")
def test_a_stated_generator_is_kept_to_in_any_unit():
    limits = {"amplitude": 450, "bandwidth": "30MHz", "grid": "8ns"}
    heights = kr.design_pulse(twin_of(DEVICE), 300 * np.pad(SQUARE, 5), slot="402ns", **limits).heights
    assert len(heights) == 100
    assert 400 < abs(heights).max() <= 450
    np.testing.assert_array_equal(heights[::2], heights[1::2])
    assert share_beyond(heights[::2], 30e6 * 8e-9) < 0.01
    peak, left = DEVICE.peak_and_left(heights / 300)
    assert (peak < 1.01, left < 0.01) == (True, True), (peak, left)


@pytest.mark.slow
@pytest.mark.usefixtures("no_rivals")
def test_a_wanted_error_gets_the_shortest_slot():
    design = designed(slot=None, error="3%")
    assert design.error.value <= 0.03 < designed(slot=0.92 * design.slot).error.value


@pytest.mark.slow
@pytest.mark.usefixtures("short_curves", "no_rivals")
def test_with_time_to_spare_it_recommends_no_change():
    design = designed(slot="20us")
    assert (len(design.heights), design.is_recommended) == (5000, False)
    assert not design.heights[300:].any()
    assert "played" in design.pulses


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches", "short_curves", "no_rivals")
def test_three_states_gain_too():
    device = replace(DEVICE, states=3, detunings=(2.0, -0.2, -2.2), signal=4)
    design = designed(device, slot="400ns")
    peak, left = device.peak_and_left(design.heights)
    assert (peak < 1.01, left < 0.01) == (True, True), (peak, left)
    assert design.error.low < error_of(device, design.heights) < design.error.high
    assert design.error.high < error_of(device, design.pulses["square"].heights)


@pytest.mark.slow
@pytest.mark.usefixtures("short_curves", "no_rivals")
def test_a_device_that_leaks_crosses_no_threshold_more_often():
    device = replace(LOPSIDED, detunings=(2.9, -0.2, -5), crossings=(Crossing(1, 0.25, 0.03),))
    playing = device.within(designed(device).heights)
    photons = playing.photons()
    assert (photons.max(axis=1) < 1.03 * device.photons().max(axis=1)).all()
    for own in photons:
        dips = np.minimum(np.maximum.accumulate(own), np.maximum.accumulate(own[::-1])[::-1]) - own
        assert dips.max() < 0.005 * own.max()
    leaks = [np.mean((each.shots(40_000, 1)[2] == 2).any(axis=1)) for each in (playing, device)]
    assert leaks[0] < 1.1 * leaks[1]


@pytest.mark.slow
@pytest.mark.usefixtures("short_curves", "no_rivals")
def test_a_state_passes_its_own_photons_only_with_a_warning():
    bold, cautious = designed(LOPSIDED), designed(LOPSIDED, cautious=True)
    factors = [
        LOPSIDED.within(each.heights).photons()[0].max() / LOPSIDED.photons()[0].max() for each in (bold, cautious)
    ]
    assert factors[1] < 1.03 < 1.5 < factors[0]
    assert ("own played photons" in "".join(bold.remarks), cautious.remarks) == (True, [])


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches", "short_curves")
def test_a_complex_pulse_warns_until_shots_have_shown_the_sign_of_q():
    first = designed(LOPSIDED, quadratures=2)
    assert "sign of the generator's Q" in first.remarks[0]
    assert LOPSIDED.peak_and_left(first.heights)[1] < 0.01 < LOPSIDED.peak_and_left(first.heights.conj())[1]

    # The record's Q is wired the other way round.
    shots = LOPSIDED.playing(first.heights).records(3000, 1)
    mirrored = kr.Twin().fit(replace(shots, traces=shots.traces * np.float32([1, -1])))
    second = kr.design_pulse(mirrored, first.heights, slot=SLOT, quadratures=2)
    peak, left = LOPSIDED.peak_and_left(second.heights)
    assert (peak < 1.01, left < 0.01) == (True, True), (peak, left)
    assert "sign" not in "".join(second.remarks)


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches", "short_curves", "undrawn", "no_rivals")
def test_each_qubit_of_a_feedline_gets_its_own_pulse(tmp_path, request):
    devices = [replace(DEVICE, tone=tone, kappa=kappa) for tone, kappa in ((-20, 3), (25, 5))]
    random = np.random.default_rng(0)
    labels = random.integers(2, size=(3300, 2))
    fields = sum(device.fields(own, random)[0] for device, own in zip(devices, labels.T, strict=True))
    shots = kr.FeedlineRecords.from_arrays(DEVICE.digitised(fields, random), labels, "4ns", ["-20MHz", "25MHz"])
    twins = kr.compare(shots[:3000], shots[3000:], baselines=["twin"], solver="fused").methods["twin"]

    designs = kr.design_pulse(twins, SQUARE, slot="400ns", out=tmp_path)
    for (name, design), device in zip(designs.items(), devices, strict=True):
        peak, left = replace(device, tone=0).peak_and_left(np.load(tmp_path / name / "pulse.npy"))
        assert (0.7 < peak < 1.01, left < 0.01) == (True, True), (peak, left)
        assert share_beyond(design.heights, 45e6 * 4e-9) < 0.01

    request.getfixturevalue("short_designs")
    together, alone = (kr.design_pulse(twins, SQUARE, slot="400ns", qubit=qubit) for qubit in (None, "q1"))
    np.testing.assert_array_equal(alone.heights, together["q1"].heights)


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches", "short_curves", "no_rivals")
def test_the_quantum_simulator_agrees():
    def simulator(heights):
        return kr.Simulator(
            kr.System(drive=heights, qubit_decay=0.01, **ONE_QUBIT), duration=0.1 * len(heights), dt=0.1
        )

    def photons(heights):
        return kr.unconditional_state(simulator(heights).system, 0.1 * len(heights), 0.1).photons

    played = np.repeat([1.0, 0.0], [90, 30])
    design = kr.design_pulse(kr.Twin().fit(simulator(played).records(3000)), played, slot=7)
    assert photons(design.heights).max() < 1.01 * photons(played).max()
    assert photons(design.heights)[:, -1].max() < 0.01 * photons(played).max()
    shots = simulator(design.heights).records(8000, seed=1)
    error = 1 - kr.score(kr.Twin().fit(shots[:2000]), shots[2000:]).fidelity
    assert design.error.low < error < design.error.high < design.pulses["square"].error.low
