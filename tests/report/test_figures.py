from dataclasses import replace

import pytest
from lab import lab_records

import kerr_readout as kr
from kerr_readout.methods.fidelity import Band
from kerr_readout.report.figures import reliability_figure
from kerr_readout.report.style import styled


@pytest.mark.parametrize("methods", [3, 11, 20])
def test_a_legend_keeps_clear_of_the_axis_label(methods):
    names = [f"method {index}" for index in range(methods)]
    bands = [Band(shots=1000, expected=share, observed=share) for share in (0.01, 0.1)]
    with styled():
        figure = reliability_figure(dict.fromkeys(names, bands), dict(zip(names, names, strict=True)), names[0])
        figure.draw_without_rendering()
        assert figure.legends[0].get_window_extent().y1 < figure.axes[0].xaxis.label.get_window_extent().y0


def test_a_states_name_is_never_read_as_mathematics(tmp_path):
    shots = replace(lab_records(80), states=("g", "$\\nix$"))
    kr.compare(shots[:40], shots[40:], kr.KerrReservoir.random(1), baselines=["iq"], solver="fused", out=tmp_path)
    assert "$\\nix$" in (tmp_path / "report.html").read_text(encoding="utf-8")
