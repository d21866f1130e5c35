"""Store what a release promises: its public signatures as a stub, and its config keys.

    scripts/run scripts/api_snapshot.py CHECKOUT tests/stored/releases/COMMIT

The package that Python imports must be that checkout's. A test compares today's package with every snapshot.
"""

import inspect
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

import kerr_readout


def _parameters(function: Any) -> str:
    """Without annotations. A default is kept as text, so that a changed one shows."""
    bare = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default if parameter.default is parameter.empty else repr(parameter.default)
        bare.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(bare))


def _function(name: str, function: Any) -> str:
    return f"def {name}{_parameters(function)}: ..."


def _member_names(kind: type, with_foreign: bool) -> list[str]:
    """What the package's own classes define, inherited members included, and perhaps what other libraries' do."""
    bases = [base for base in kind.__mro__ if with_foreign or base.__module__.startswith("kerr_readout")]
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def _class(name: str, kind: type, documented: str | None, with_foreign: bool) -> Iterator[str]:
    yield f"class {name}:"
    has_constructor = inspect.isfunction(kind.__init__)
    yield "    " + (_function("__init__", kind.__init__) if has_constructor else "def __init__(self): ...")
    for member in _member_names(kind, with_foreign):
        value = getattr(kind, member, None)
        if documented is not None and not _is_documented(kind, member, documented):
            continue
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        yield "    " + (_function(member, value) if is_method else f"{member}: object")


def _is_documented(kind: type, member: str, reference: str) -> bool:
    """The page lists a class's methods, and its docstring its attributes."""
    for base in kind.__mro__:
        entry = re.search(rf"(?m)^::: kerr_readout\.{base.__name__}$(?:\n.*members: \[(.*?)\])?", reference)
        if not entry:
            continue
        if member in (entry[1] or "").split(", ") or re.search(rf"(?m)^ +{member}: ", inspect.getdoc(base) or ""):
            return True
    return False


def stub(reference: str | None = None, with_foreign: bool = False) -> str:
    """The public names. With an API `reference`, a class has only the members that it lists."""
    lines = []
    for name in sorted(kerr_readout.__all__):
        item = getattr(kerr_readout, name)
        if inspect.isclass(item):
            lines += _class(name, item, reference, with_foreign)
        else:
            lines.append(_function(name, item))
    return "\n".join(lines) + "\n"


def _keys(values: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        if key not in ("defaults", "hydra"):
            yield from _keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def config_keys(checkout: Path) -> dict[str, list[str]]:
    """The keys of each config file."""
    folder = checkout / "conf"
    return {
        path.relative_to(folder).as_posix(): sorted(_keys(yaml.safe_load(path.read_text(encoding="utf-8")) or {}))
        for path in sorted(folder.rglob("*.yaml"))
    }


def main(checkout: Path, out: Path) -> None:
    page = checkout / "docs/api.md"
    out.mkdir(parents=True, exist_ok=True)
    (out / "api.txt").write_text(stub(page.read_text(encoding="utf-8") if page.exists() else None), encoding="utf-8")
    files = [f"  {json.dumps(name)}: {json.dumps(keys)}" for name, keys in config_keys(checkout).items()]
    (out / "keys.json").write_text("{\n" + ",\n".join(files) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
