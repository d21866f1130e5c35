import ast
import doctest
import graphlib
import inspect
import json
import os
import re
import shlex
import shutil
import site
import subprocess
import sys
import tomllib
import typing
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from lab import lab_shots
from markdown.extensions.toc import slugify
from packaging.requirements import Requirement

import kerr_readout
from benchmarks.speed import peers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
API = ROOT / "docs/api.md"
# Each part may import only those before it.
LAYERS = "data simulate methods reservoir twin design export tasks report workflows cli".split()  # noqa: SIM905


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page) and page != API], ids=lambda page: page.name)
@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_the_docs_examples_run_and_print_what_they_say(page, command, capsys):
    traces, labels = lab_shots(300, samples=60, noise=2)
    np.savez("shots.npz", records=traces, labels=np.array(["g", "e"])[labels])
    if "shots.h5" in (code := "\n".join(examples(page))):
        command("simulate", "source=lab", "shots=6000", "out=shots.h5")
    if "chip.h5" in code:
        command("simulate", "source=chip", "shots=4000", "out=chip.h5")
    exec(code, {})
    claimed, printed = (
        re.findall(r"print\(.*# about ([\d.]+)", code),
        re.findall(r"(?m)^[\d.]+$", capsys.readouterr().out),
    )
    assert claimed, "an example should show a result"
    # One in the last digit; or two in the third, for another machine's rounding.
    allowed = [max(0.002, 10.0 ** -len(claim.partition(".")[2])) for claim in claimed]
    assert np.all(abs(np.array(printed, float) - np.array(claimed, float)) <= allowed), printed


@pytest.mark.slow
@pytest.mark.usefixtures("no_rivals", "undrawn")
def test_the_first_pages_commands_run(command):
    quick = "reservoir.starts=1", "reservoir.swaps=0", "reservoir.steps=300", "reservoir.polish_steps=0"
    for line in re.findall(r"(?m)^kerr-(.*)", (ROOT / "docs/index.md").read_text(encoding="utf-8")):
        name, *arguments = shlex.split(line, comments=True)
        result = command(name, *arguments, *(quick if "reservoir=tailored" in arguments else ()))
        assert result.code == 0, result.err
    first, tailored = (json.loads(Path(f"outputs/{run}/metrics.json").read_bytes()) for run in ("first", "tailored"))
    best_filter = max(first["baselines"][name]["fidelity"] for name in ("boxcar", "matched", "per_state", "iq", "lda"))
    assert first["baselines"]["twin"]["fidelity"] > best_filter + 0.004
    assert tailored["reservoir"]["fidelity"] > best_filter
    assert first["device"]["lifetimes"]["1"]["low"] < 5e-6 < first["device"]["lifetimes"]["1"]["high"]
    short_slots = json.loads(Path("pulse/pulse.json").read_bytes())["curve"][:2]
    assert all(point["designed"]["value"] < 0.9 * point["square"]["value"] for point in short_slots)
    assert Path("labels.csv").read_text().startswith("label,p_0,p_1")
    qubits = json.loads(Path("outputs/chip/metrics.json").read_bytes())["qubits"]
    assert [entry["status"] for entry in qubits.values()] == ["good", "good", "doubtful", "good", "good", "dead"]
    assert len(json.loads(Path("chip_cuts/thresholds.json").read_bytes())["qubits"]) == 6


def test_the_readmes_links_resolve():
    """MkDocs checks the manual's own."""
    links = re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert {ROOT / target for target, _ in links} >= set(PAGES[1:])
    for target, anchor in links:
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (ROOT / target).read_text(encoding="utf-8"))
            assert anchor in [slugify(heading, "-") for heading in headings], target


def documented():
    """Each name and member of the API page, with its object."""
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name, members in re.findall(r"(?m)^::: kerr_readout\.(\w+)$(?:\n.*members: \[(.*?)\])?", page):
        yield name, (item := getattr(kerr_readout, name))
        yield from ((f"{name}.{member}", getattr(item, member)) for member in re.findall(r"\w+", members))


def argument_names(item):
    """Of its first form."""
    if isinstance(item, property) or item in (kerr_readout.InputError, kerr_readout.Method):
        return []
    has_constructor = inspect.isclass(item) and inspect.isfunction(item.__init__)
    forms = (typing.get_overloads(item.__init__) if has_constructor else []) or [item]
    return [name for name in inspect.signature(forms[0]).parameters if name != "self"]


def test_the_api_page_has_every_public_name_and_explains_every_argument():
    assert sorted(name for name, _ in documented() if "." not in name) == sorted(kerr_readout.__all__)
    unexplained = [
        f"{name}({argument})"
        for name, item in documented()
        for argument in argument_names(item)
        if not re.search(rf"\b{argument}: ", inspect.getdoc(item) or "")
    ]
    assert unexplained == []


class NearlyEqual(doctest.OutputChecker):
    """Another machine may round a fidelity to the next hundredth."""

    def check_output(self, want, got, optionflags):
        if re.fullmatch(r"0\.\d\d\n", want):
            return float(got) == pytest.approx(float(want), abs=0.011)
        return super().check_output(want, got, optionflags)


@pytest.mark.slow
@pytest.mark.usefixtures("short_designs", "undrawn")
def test_every_public_name_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("kerr_readout.cache._limit", list(kerr_readout.cache._limit))
    shared = {}
    exec(*examples(API), shared)
    # One is an exception, and the other a protocol.
    for name in sorted(set(kerr_readout.__all__) - {"InputError", "Method"}):
        example = doctest.DocTestParser().get_doctest(
            inspect.getdoc(getattr(kerr_readout, name)), shared, name, None, 0
        )
        result = doctest.DocTestRunner(NearlyEqual()).run(example)
        assert (result.failed, result.attempted > 0) == (0, True), name


def test_no_modules_import_each_other_in_a_circle():
    source = ROOT / "src"
    imports = {
        ".".join(path.relative_to(source).with_suffix("").parts): {
            name
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{each.name}" for each in node.names))
        }
        for path in source.rglob("*.py")
    }
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > len(imports)


def test_help_and_a_mistyped_key_load_no_numerical_library():
    program = """
import sys
from kerr_readout.cli import train as main
for sys.argv[1:] in (["--help"], ["reservoir.gama=1"]):
    try:
        main()
    except SystemExit:
        pass
sys.exit("torch" in sys.modules or "numpy" in sys.modules)"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert (result.returncode, "reservoir.gama is not a known key" in result.stderr) == (0, True)


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for source in (ROOT / "src/kerr_readout" / layer).rglob("*.py"):
            text = source.read_text(encoding="utf-8")
            assert not set(re.findall(r"(?m)^ *from kerr_readout\.(\w+)", text)) & set(LAYERS[rank + 1 :]), source
            assert layer == "cli" or not re.search(r"(from|import) (hydra|omegaconf)", text), source


def test_no_class_name_stands_twice():
    trees = (ast.parse(path.read_bytes()) for path in (ROOT / "src").rglob("*.py"))
    names = Counter(node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert "KerrReservoir" in names
    assert [name for name, count in names.items() if count > 1] == []


def test_a_functions_name_stands_twice_only_where_modules_fill_one_role():
    names = Counter()
    for path in (ROOT / "src").rglob("*.py"):
        functions = (node for node in ast.parse(path.read_bytes()).body if isinstance(node, ast.FunctionDef))
        names.update({node.name for node in functions if not node.name.startswith("_")})
    # Of the simulators' back ends, the layouts and the controllers.
    roles = {"evolve", "divide", "weights", "cuts", "check_together"}
    assert {name for name, count in names.items() if count > 1} == roles


def test_the_pins_satisfy_the_ranges():
    pins = dict(line.split("==") for line in (ROOT / "requirements.txt").read_text().splitlines() if "==" in line)
    for requirement in map(
        Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    ):
        assert pins[requirement.name] in requirement.specifier


@pytest.mark.slow
def test_an_installed_wheel_trains_outside_the_checkout(tmp_path, cache):
    source, target = tmp_path / "source", tmp_path / "installed"
    for folder in ("src", "conf"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    install = "install", "--no-index", "--no-deps", "--no-build-isolation", "--target", target, source
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    shipped = {path.relative_to(target / "kerr_readout") for path in (target / "kerr_readout").rglob("*")}
    own = (path for path in (ROOT / "src/kerr_readout").rglob("*.*") if "__pycache__" not in path.parts)
    assert {path.relative_to(ROOT / "src/kerr_readout") for path in own} <= shipped

    # -S keeps the checkout's editable install out of the way.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(target), *site.getsitepackages()])}
    arguments = (
        "reservoir=designed",
        "data.test_shots=40",
        "baselines=[boxcar]",
        f"cache_dir={cache}",
        "hydra.run.dir=run",
    )
    result = subprocess.run(
        [sys.executable, "-S", target / "bin/kerr-train", *arguments],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    assert "warn" not in result.stderr.lower()
    assert (tmp_path / "run/report.html").exists()


@pytest.mark.slow
def test_the_benchmark_runs_and_its_solvers_agree(command):
    result = command(
        "benchmark", "quick=true", "only=[reservoir,ensemble,predict,points,exported_c]", "out=benchmark.md"
    )
    assert result.code == 0
    row = next(line for line in Path("benchmark.md").read_text(encoding="utf-8").splitlines() if "K = 5" in line)
    assert float(row.split("|")[-2]) < 1e-4


@pytest.mark.slow
def test_the_benchmark_reads_a_feedline_under_a_cap_on_memory(command):
    result = command("benchmark", "quick=true", "only=big_feedline", "out=benchmark.md")
    assert result.code == 0
    assert float(Path("benchmark.md").read_text(encoding="utf-8").split("|")[-2]) > 0.9


@pytest.mark.slow
def test_the_benchmark_runs_a_swept_chip(command):
    result = command("benchmark", "quick=true", "only=chip", "out=benchmark.md")
    assert (result.code, "2 qubit(s), 2 setting(s)" in result.out) == (0, True)


def test_a_peer_is_timed_at_its_fastest_accurate_setting():
    def method(name, cost, longest_accurate):
        return lambda step: peers.Timing(f"{name} {step}", cost / step, 0, 0 if step <= longest_accurate else 1)

    methods = {"first": method("first", 1, 1), "wrong": method("wrong", 0.1, 0), "best": method("best", 2, 4)}
    assert peers._fastest(methods, [8, 4, 2, 1]).setting == "best 4"
