import json
from pathlib import Path

import numpy as np
import pytest
import yaml

from benchmarks.studies.beyond import FEW_SHOT
from kerr_readout import HeadSettings
from kerr_readout.workflows.paper import runner
from kerr_readout.workflows.paper.experiment import Mean, estimate, number
from kerr_readout.workflows.paper.signals import PARITY_HEAD

pytestmark = pytest.mark.usefixtures("short_searches", "short_designs")
CONF = Path(__file__).parents[2] / "conf"
# Half the paper's drive needs far fewer photon levels.
FEW_PHOTONS = "system.drive=1"


def results():
    return json.loads(Path("paper/results.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("only", "figures"), [("[1,2,3,4,5]", 5), ("[6,7,8,efficiency,disorder,alpha]", 7), ("beyond", 1), ("lab", 1)]
)
@pytest.mark.slow
def test_the_quick_mode_makes_every_figure(command, only, figures):
    assert command("reproduce", "quick=true", f"only={only}", FEW_PHOTONS, "out=paper").code == 0
    names = [name for study in results()["studies"].values() for name in study["figures"]]
    assert len(names) == figures == Path("paper/report.html").read_text(encoding="utf-8").count("<img")
    for name in names:
        assert Path(f"paper/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"paper/{name}.pdf").read_bytes().startswith(b"%PDF")
    if only == "lab":
        missed, harmful = results()["studies"]["drift"]["data"]["100"]["Evenly mixed"]
        assert missed < harmful / 5
    if only not in ("beyond", "lab"):
        assert {claim["study"] for claim in results()["claims"]} == set(results()["studies"])


@pytest.mark.slow
def test_it_resumes_and_redoes_only_what_other_settings_made(command, monkeypatch):
    options = "reproduce", "quick=true", "only=[disorder,alpha]", FEW_PHOTONS, "out=paper"

    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setitem(runner._PAPER, "alpha", ("Coupling strength", interrupt))
        assert command(*options).code == 130
    assert command(*options).out.count("already done") == 1
    first = results()["studies"]["alpha"]["data"]
    assert "already done" not in command(*options, "reservoir.gamma=0.4").out
    assert results()["studies"]["alpha"]["data"] != first


def test_errors_cover_networks_and_training_sets():
    random = np.random.default_rng(0)
    tables = random.normal(0, 0.02, (2000, 10, 1)) + random.normal(0, 0.03, (2000, 1, 5))
    assert np.mean([estimate(table).error ** 2 for table in tables]) == pytest.approx(
        tables.mean(axis=(1, 2)).var(), rel=0.1
    )


@pytest.mark.parametrize(
    ("paper", "value", "error", "verdict"),
    [
        (0.95, 0.945, 0.002, "reproduced"),
        (0.95, 0.92, 0.002, "not reproduced"),
        (0.95, 0.98, 0.002, "not reproduced"),
        (0.75, 0.668, 0.039, "inconclusive"),
        (0.75, 0.75, 0.039, "inconclusive"),
        (2.3, 0.9, 0.2, "not reproduced"),
    ],
)
def test_a_wide_error_never_counts_as_reproduced(paper, value, error, verdict):
    assert number("", paper, Mean(value, error, 0.1)).verdict == verdict


def test_the_studies_use_the_presets_that_ship():
    few_shot = yaml.safe_load((CONF / "reservoir/few_shot.yaml").read_text(encoding="utf-8"))
    assert {key: value for key, value in few_shot.items() if key != "defaults"} == FEW_SHOT
    head = yaml.safe_load((CONF / "task/parity.yaml").read_text(encoding="utf-8"))["head"]
    assert HeadSettings(**head | {"window": tuple(head["window"])}) == PARITY_HEAD
