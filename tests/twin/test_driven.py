"""The resonator under a known drive, and its fit to a twin."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate
import scipy.signal
import torch
from pulsed import DEVICE, SQUARE, twin_of

import kerr_readout as kr
from benchmarks.devices import DELAY
from benchmarks.lab_device import RADIANS
from kerr_readout.twin.driven.fit import fit_setup
from kerr_readout.twin.driven.problem import jump_free_traces
from kerr_readout.twin.driven.resonator import KerrResonator, staying
from kerr_readout.twin.driven.setup import Line
from kerr_readout.twin.resonator import Response

RESONATOR = KerrResonator(0.8, 0.3, 0.4, np.array([0.3, -0.5]), np.array([[-0.3, 0.05], [0.2, 0.0]]))


def test_without_kerr_shifts_it_is_the_twins_resonator():
    linear = replace(RESONATOR, kerrs=np.zeros((2, 2)))
    in_filter = linear.stepper(1.0).emitted(np.ones(20), staying(2, 20))
    expected = Response(0.8, RESONATOR.shifts, through=0, filter_ratio=0.3, filter_offset=0.4).modes.to_step(20)
    np.testing.assert_allclose((1 - in_filter) / (1 - 0.4j), expected, atol=1e-5)


# The step at a jump takes its whole Kerr shift from the new level, which is right only to first order.
@pytest.mark.parametrize(("levels", "order"), [([1, 1, 1, 1], 2), ([1, 1, 0, 0], 1)])
def test_the_steps_converge_to_scipys_solution(levels, order):
    heights, levels = np.array([2, 1j, 1, -1.5]), np.array(levels)
    load, lag = 0.4 * (1 - 0.4j), 0.75 / (1 + 0.4j)
    fields = np.zeros(2, complex)
    for height, level in zip(heights, levels, strict=True):

        def rates(_, y, height=height, level=level):
            shift = RESONATOR.shifts[level] - load.imag + RESONATOR.kerrs[level] @ abs(y[0]) ** np.array([2, 4])
            return [-1j * shift * y[0] + load * y[1], (height - y[0] - y[1]) / lag]

        fields = scipy.integrate.solve_ivp(rates, (0, 2), fields, rtol=1e-10, atol=1e-12).y[:, -1]

    def errors(steps):
        found = RESONATOR.stepper(2 / steps).run(torch.tensor(heights.repeat(steps))[None], levels.repeat(steps)[None])
        stored = abs(fields[0]) ** 2 + 0.3 * abs(fields[1]) ** 2
        return abs(np.array([found.photons[0, 0, -1] - abs(fields[0]) ** 2, found.left[0, 0] - stored]))

    assert errors(64).max() < 2e-3
    assert errors(16)[0] / errors(64)[0] == pytest.approx(4**order, rel=0.2)


def test_what_is_left_only_falls_once_the_drive_is_off():
    ringing = replace(RESONATOR, filter_ratio=2.0)
    runs = [ringing.stepper(0.2).run(1.0 * (torch.arange(end)[None] < 20), staying(2, end)) for end in range(20, 120)]
    assert (torch.cat([run.left for run in runs]).diff(dim=0) <= 0).all()
    assert (runs[-1].photons[..., 19:].diff() > 0).any()


def test_the_gradient_in_the_drive_matches_finite_differences():
    drives = torch.randn(2, 7, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    courses = np.array([[0] * 7, [1] * 3 + [0] * 4])
    stepper = RESONATOR.stepper(0.9).repeated(2)
    assert torch.autograd.gradcheck(lambda each: tuple(stepper.run(each, courses)), drives.requires_grad_())


def test_the_line_delays_smooths_and_echoes():
    fields = np.random.default_rng(0).normal(size=12) + 0j
    fine = np.pad(fields.repeat(500), (1300, 2700))
    kept = np.exp(-1 / 700)
    smooth = scipy.signal.lfilter([1 - kept], [1, -kept], fine + 0.3j * np.roll(fine, 2100))
    found = Line(delay=1.3, lag=0.7, echo=0.3j, echo_delay=2.1, squeeze=0, beat=0).binned(fields, 0.5, 10)
    np.testing.assert_allclose(found, smooth.reshape(10, -1).mean(axis=1), atol=2e-3)


def test_the_fit_finds_the_kerr_shift_the_delay_and_an_echo():
    device = replace(DEVICE, kerr=-0.9, echo=(0.3, 60), signal=6)
    twin = twin_of(device)
    fit = fit_setup(twin, SQUARE)
    resonator, line = fit.best[:2]
    bin_ns = twin.frontend.width * device.dt
    assert fit.misfit < 0.01
    assert resonator.kappa / bin_ns / RADIANS == pytest.approx(device.kappa, rel=0.1)
    assert (abs(line.echo), line.echo_delay * bin_ns) == pytest.approx(device.echo, rel=0.15)
    assert line.delay * bin_ns == pytest.approx(DELAY * device.dt, abs=6)
    sign = -1 if fit.is_mirrored else 1
    at_half = sign * (resonator.kerrs @ [0.5, 0.25]) / bin_ns / RADIANS
    np.testing.assert_allclose(at_half, device.kerr / 2, atol=0.2)


@pytest.mark.usefixtures("short_searches", "short_designs")
def test_one_real_channel_with_a_tone_is_described():
    shots = replace(DEVICE, tone=52, signal=6).records(2000, 0)
    twin = kr.Twin().fit(replace(shots, traces=shots.traces[..., :1]), intermediate_frequency="52MHz")
    fit = fit_setup(twin, SQUARE)
    assert fit.misfit < 0.01
    assert fit.best.resonator.kappa / twin.frontend.width / DEVICE.dt / RADIANS == pytest.approx(3.5, rel=0.1)


@pytest.mark.usefixtures("short_searches", "short_designs")
def test_a_tone_that_was_taken_out_a_little_off_is_no_mismatch():
    twin = kr.Twin().fit(replace(DEVICE, tone=52, signal=6).records(2000, 0), intermediate_frequency="52.3MHz")
    fit = fit_setup(twin, SQUARE)
    assert fit.misfit < 0.01
    assert abs(fit.best.line.beat) / twin.frontend.width / DEVICE.dt / RADIANS == pytest.approx(0.3, rel=0.1)


@pytest.mark.usefixtures("short_searches", "short_designs")
@pytest.mark.parametrize("tone", [0.8, -0.8])
def test_a_slow_tone_is_not_taken_for_the_converters_level(tone):
    shots = replace(DEVICE, tone=tone, kerr=0).records(2000, 0)
    twin = kr.Twin().fit(shots, intermediate_frequency=f"{tone}MHz")
    fit = fit_setup(twin, SQUARE)
    assert fit.misfit < 0.01
    assert fit.best.resonator.kappa / twin.frontend.width / DEVICE.dt / RADIANS == pytest.approx(3.5, rel=0.1)
    # The starting weights need the same traces from the setup alone.
    problem = fit.problem
    traces = fit.best.fields(problem.drive, problem.step, staying(2, len(problem.drive)), problem.model.chain.bins)
    assert abs(traces.view(float) - jump_free_traces(twin)[:2]).max() < 0.2


@pytest.mark.slow
def test_the_tall_edges_of_a_shaped_pulse_put_neither_fit_off():
    heights = np.repeat([2.5, 1, -2.1, -0.7, 2.2, -0.1, -2.2], [10, 35, 9, 8, 9, 3, 6])
    device = replace(DEVICE, detunings=(2.9, -0.2), signal=3.2).playing(heights)
    for seed in range(4):
        twin = kr.Twin().fit(device.records(3000, seed))
        assert twin.fit_record.doubts == []
        assert fit_setup(twin, heights / 2.5).misfit < 0.01
