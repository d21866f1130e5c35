"""What each released main promised still holds."""

import dataclasses
import inspect
import json
import runpy
from pathlib import Path

import griffe
import numpy as np
import pytest
from lab import lab_records, lab_shots, line

import kerr_readout as kr
from kerr_readout.cli.config import build
from kerr_readout.data.spec import FileSpec
from kerr_readout.design.network.recipes import RandomReservoir, StoredReservoir

ROOT = Path(__file__).parents[1]
SNAPSHOT = runpy.run_path(str(ROOT / "scripts/api_snapshot.py"))
EACH_RELEASE = pytest.mark.parametrize(
    "release", sorted((ROOT / "tests/stored/releases").iterdir()), ids=lambda path: path.name
)
# Defaults that are spelt otherwise and do the same: None still fits through torchdiffeq, and … is a fresh container.
SAME_DEFAULTS = {("\"'torchdiffeq'\"", "'None'"), ("'<factory>'", "'Ellipsis'")}


def breakages(released, today):
    old, new = (griffe.visit("kerr_readout", Path("api.py"), text) for text in (released, today))
    found = {}
    for each in griffe.find_breaking_changes(old, new):
        is_default = each.kind is griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT
        if not (is_default and (each.old_value.default, each.new_value.default) in SAME_DEFAULTS):
            found[each.obj.path] = f"{each.kind.value}: {each.old_value}"
    return found


@EACH_RELEASE
def test_every_released_signature_still_holds(release):
    released = (release / "api.txt").read_text(encoding="utf-8")
    # A call needs to fit only one of a function's forms.
    first, second = (breakages(released, SNAPSHOT["stub"](overload=form, with_foreign=True)) for form in (0, 1))
    assert {name: what for name, what in first.items() if name in second} == {}


@EACH_RELEASE
def test_every_released_preset_and_key_is_still_there(release):
    today = SNAPSHOT["config_keys"](ROOT)
    released = json.loads((release / "keys.json").read_bytes())
    assert {name: lost for name, keys in released.items() if (lost := set(keys) - set(today.get(name, [None])))} == {}
    assert released.keys() <= today.keys()


def test_a_copy_of_a_released_config_still_names_its_class():
    assert build(
        StoredReservoir, {"_target_": "kerr_readout.tasks.networks.RandomReservoir", "nodes": 3}
    ) == RandomReservoir(3)


def test_a_readout_is_built_in_both_released_forms(lab_readout, tmp_path):
    traces = lab_shots(30, states=3, samples=450, noise=3, tone=0.1)[0]
    names = "frontend reservoir head states dt time_unit samples readout_index settings reference notes".split()  # noqa: SIM905
    parts = {name: getattr(lab_readout, name) for name in names}
    fewest = list(parts.values())[:9]
    for rebuilt in (
        kr.Readout(**parts),
        kr.Readout(*parts.values()),
        kr.Readout(*fewest),
        dataclasses.replace(lab_readout),
    ):
        rebuilt.save(tmp_path / "model")
        np.testing.assert_allclose(
            kr.load_readout(tmp_path / "model").predict_proba(traces), lab_readout.predict_proba(traces)
        )
    assert dataclasses.replace(lab_readout, readout_index=9).readout_time == pytest.approx(lab_readout.ends[9] * 2e-9)
    unfitted = kr.Readout(reservoir=kr.KerrReservoir.random(2), settings=kr.HeadSettings(l2=0.1), solver="fused")
    assert kr.score(unfitted.fit(lab_records(100)), lab_records(300, seed=1)).fidelity > 0.85


def paths(value, prefix=""):
    """Every key of a JSON value, with a list's first entry standing for the rest."""
    if isinstance(value, list):
        return paths(value[0], prefix + "0.") if value else set()
    if not isinstance(value, dict):
        return set()
    return {path for key, inner in value.items() for path in {prefix + key, *paths(inner, f"{prefix}{key}.")}}


@pytest.mark.parametrize(
    ("kind", "make"), [("qubit", lab_records), pytest.param("feedline", line, marks=pytest.mark.slow)]
)
@pytest.mark.usefixtures("short_searches", "undrawn")
def test_the_metrics_keep_every_released_key(kind, make, tmp_path):
    kr.compare(make(200), make(400, seed=1), baselines=["lda", "twin"], solver="fused", out=tmp_path)
    released = json.loads((ROOT / f"tests/stored/metrics-{kind}-v1.json").read_bytes())
    assert paths(released) - paths(json.loads((tmp_path / "metrics.json").read_bytes())) == set()


# For each command: its functions, and the keys that they take inside an argument or under another name.
FUNCTIONS = {
    "train": ([kr.compare], {"ode": "solver"}),
    "predict": ([kr.load_readout, kr.label_file], {"ode": "solver"}),
    "refit": (
        [kr.load_readout, kr.refit_readout, kr.save_readout],
        {"ode": "solver", "model": "readout", "out": "path"},
    ),
    "export": ([kr.load_readout, kr.export_model], {}),
    "acquire": ([kr.acquisition_script], {}),
    "pulse": ([kr.load_readout, kr.design_pulse], {}),
    "simulate": ([kr.simulate_file], {}),
    "design": ([kr.design_shots, kr.design_readout, kr.save_readout], {"design": "settings", "out": "path"}),
    "reproduce": ([kr.reproduce_paper], {"backend": "simulator"}),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_commands_options_are_its_functions_too(name):
    (functions, renamed), keys = FUNCTIONS[name], SNAPSHOT["config_keys"](ROOT)
    own = {key.partition(".")[0] for key in keys[f"{name}.yaml"]}
    if name == "train":
        own |= {"reservoir", "head", "task", "trainer", "seed", "device", "cache_dir", "progress"}
        own |= set(keys["data/file.yaml"]) - {field.name for field in dataclasses.fields(FileSpec)}
    arguments = {argument for function in functions for argument in inspect.signature(function).parameters}
    assert {renamed.get(key, key) for key in own} - arguments == set()
