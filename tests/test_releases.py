"""What each released main promised still holds."""

import ast
import dataclasses
import inspect
import json
import runpy
import textwrap
from pathlib import Path

import griffe
import pytest
from hydra.utils import instantiate
from lab import lab_records, line
from omegaconf import OmegaConf

import kerr_readout as kr
from kerr_readout.cli.config import chosen_solver
from kerr_readout.data.spec import FileSpec
from kerr_readout.design.network.settings import TAILORED
from kerr_readout.export.circuit import NoiseSettings, RobustnessSettings

ROOT = Path(__file__).parents[1]
SNAPSHOT = runpy.run_path(str(ROOT / "scripts/api_snapshot.py"))
EACH_RELEASE = pytest.mark.parametrize(
    "release", sorted((ROOT / "tests/stored/releases").iterdir()), ids=lambda path: path.name
)


def breakages(released, today):
    old, new = (griffe.visit("kerr_readout", Path("api.py"), text) for text in (released, today))
    return {each.obj.path: f"{each.kind.value}: {each.old_value}" for each in griffe.find_breaking_changes(old, new)}


@EACH_RELEASE
def test_every_released_signature_still_holds(release):
    assert breakages((release / "api.txt").read_text(encoding="utf-8"), SNAPSHOT["stub"](with_foreign=True)) == {}


@EACH_RELEASE
def test_every_released_preset_and_key_is_still_there(release):
    today = SNAPSHOT["config_keys"](ROOT)
    released = json.loads((release / "keys.json").read_bytes())
    del released["benchmark.yaml"]  # it is beside its script, outside the wheel
    assert {name: lost for name, keys in released.items() if (lost := set(keys) - set(today.get(name, [None])))} == {}
    assert released.keys() <= today.keys()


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
    "refit": ([kr.load_readout, kr.refit_file], {"ode": "solver"}),
    "export": ([kr.load_readout, kr.export_model], {}),
    "acquire": ([kr.acquisition_script], {}),
    "pulse": ([kr.load_readout, kr.design_pulse], {}),
    "simulate": ([kr.simulate_file], {}),
    "design": ([kr.design_file], {"design": "settings"}),
    "reproduce": ([kr.reproduce_paper], {"backend": "simulator"}),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_commands_options_are_its_functions_too(name):
    (functions, renamed), keys = FUNCTIONS[name], SNAPSHOT["config_keys"](ROOT)
    own = {key.partition(".")[0] for key in keys[f"{name}.yaml"]}
    if name == "train":
        own |= {"reservoir", "head", "task", "trainer", "seed", "device", "cache_dir", "progress"}
        own |= set(keys["data/file.yaml"]) - {"_target_"} - {field.name for field in dataclasses.fields(FileSpec)}
    arguments = {argument for function in functions for argument in inspect.signature(function).parameters}
    assert {renamed.get(key, key) for key in own} - arguments == set()


# For each config, what has defaults for the same keys in Python.
DEFAULTS = {
    "reservoir/k5": [kr.KerrReservoir.random, kr.KerrClassifier],
    "head/default": [kr.HeadSettings],
    "ode:ode": [kr.Solver],
    "system/dispersive": [kr.System],
    "system/transmon": [kr.Transmon],
    "task/tomography": [kr.TomographyTask],
    "task/parity:task": [kr.ParityTask],
    "design:design": [kr.DesignSettings],
    "design:design.limits": [kr.Limits],
    "data/file": [FileSpec],
    "data/simulated": [kr.Simulator],
    "shot_counts/design_simulated": [kr.design_shots],
    "train": [kr.compare],
    "export": [kr.export_model],
    "export:robustness": [RobustnessSettings],
    "export:noise": [NoiseSettings],
    "acquire": [kr.acquisition_script],
    "pulse": [kr.design_pulse],
    "simulate": [kr.simulate_file],
    "reproduce": [kr.reproduce_paper],
}


@pytest.mark.parametrize("place", DEFAULTS)
def test_a_key_and_its_argument_have_the_same_default(place):
    name, _, group = place.partition(":")
    keys = OmegaConf.to_container(OmegaConf.select(OmegaConf.load(ROOT / f"conf/{name}.yaml"), group))
    keys = {key: value for key, value in keys.items() if "${" not in str(value)}
    for function in DEFAULTS[place]:
        defaults = {key: each.default for key, each in inspect.signature(function).parameters.items()}
        # A group's own keys are compared under its name.
        shared = [key for key in keys if defaults.get(key, inspect.Parameter.empty) is not inspect.Parameter.empty]
        plain = [key for key in shared if not isinstance(keys[key], dict) and key != "method"]
        assert plain
        assert {key: keys[key] for key in plain} == json.loads(json.dumps({key: defaults[key] for key in plain}))


def written_defaults(tree):
    """Of a function's arguments, or of a class's fields and its constructor's arguments."""
    (definition,) = tree.body
    constructors = [each for each in definition.body if getattr(each, "name", "") == "__init__"]
    yield from ((each.target.id, each.value) for each in definition.body if isinstance(each, ast.AnnAssign))
    for node in (each.args for each in (definition, *constructors) if isinstance(each, ast.FunctionDef)):
        arguments = [*node.args[len(node.args) - len(node.defaults) :], *node.kwonlyargs]
        yield from zip([each.arg for each in arguments], [*node.defaults, *node.kw_defaults], strict=True)


def is_literal(value):
    return isinstance(value, ast.Constant | ast.Tuple | ast.UnaryOp) and ast.unparse(value) not in ("None", "False")


@pytest.mark.parametrize("place", DEFAULTS)
def test_no_default_of_a_key_is_written_again_in_python(place):
    name, _, group = place.partition(":")
    keys = OmegaConf.select(OmegaConf.load(ROOT / f"conf/{name}.yaml"), group)
    for function in DEFAULTS[place]:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
        written = {key for key, value in written_defaults(tree) if keys.get(key) is not None and is_literal(value)}
        assert written <= {"seed", "drift"}


def test_an_unset_method_is_rk4(monkeypatch):
    monkeypatch.setattr("kerr_readout.cli.job.overrides", list)
    assert (
        chosen_solver("torchdiffeq", OmegaConf.to_container(OmegaConf.load(ROOT / "conf/ode.yaml").ode)).method == "rk4"
    )


def test_the_tailored_preset_is_the_librarys_default():
    preset = instantiate(OmegaConf.load(ROOT / "conf/reservoir/tailored.yaml"), _convert_="all")
    assert preset == TAILORED
