import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerr_readout.methods.fidelity import wilson_interval
from kerr_readout.report.page import Shown


@pytest.mark.parametrize(
    ("right", "shots", "text", "interval"),
    [
        (18, 20, "0.90 (error 10 %)", "3–30"),
        (2226, 2401, "0.927 (error 7.3 %)", "6.3–8.4"),
        (29_694, 30_000, "0.9898 (error 1.02 %)", "0.91–1.14"),
        (999_880, 1_000_000, "0.999880 (error 0.0120 %)", "0.0100–0.0143"),
        (5000, 5000, "1.0000 (error 0.00 %)", "0.00–0.08"),
    ],
)
def test_the_digits_follow_the_interval(right, shots, text, interval):
    shown = Shown(right / shots, wilson_interval(right / shots, shots))
    assert (str(shown), shown.cells["95 % interval"]) == (text, interval)


@given(st.integers(2, 10**6), st.floats(0, 1))
def test_the_last_digit_neither_hides_the_interval_nor_goes_far_beyond_it(shots, share):
    shown = Shown(share, wilson_interval(share, shots))
    last_digit = 10.0 ** -len(shown.fidelity.partition(".")[2])
    assert shown.margin / 50 < last_digit < shown.margin / 3
    assert float(shown.fidelity) + float(shown.error) / 100 == pytest.approx(1, abs=1e-12)
