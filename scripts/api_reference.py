"""Write docs/api.md from the docstrings of the public names. A test holds the two together."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol, get_overloads

import kerr_readout

PAGE = Path(__file__).parents[1] / "docs/api.md"
# The methods and properties that are public. A class's others are internal, like the submodules.
MEMBERS = {
    "Classifier": "fit predict predict_proba stream save readout_time",
    "Feedline": "predict predict_proba stream save",
    "FeedlineRecords": "from_arrays qubit",
    "KerrClassifier": "fit predict predict_proba stream",
    "KerrReservoir": "random forward",
    "LinearHead": "forward",
    "MeasurementSDE": "initial_state record expect density",
    "Method": "fit predict_proba",
    "Readout": "from_modules forward",
    "Records": "from_arrays concatenate",
    "Simulator": "records stream trajectories",
    "Transmon": "chi lifetime",
    "Twin": "interpret sample",
}
_OPENING = """# API reference

Everything here is imported from `kerr_readout`, and later releases keep it working. Submodules are internal.
This page is made from the docstrings by `scripts/api_reference.py`.
"""


def public() -> Iterator[tuple[str, Any]]:
    for name in sorted(kerr_readout.__all__, key=str.lower):
        yield name, (item := getattr(kerr_readout, name))
        yield from ((f"{name}.{member}", getattr(item, member)) for member in MEMBERS.get(name, "").split())


def _forms(item: Any) -> list[list[inspect.Parameter]]:
    """The arguments of each way to call it. Only a constructor can have several that differ."""
    if isinstance(item, property) or (
        inspect.isclass(item) and (issubclass(item, Exception) or Protocol in item.__bases__)
    ):
        return [[]]
    has_constructor = inspect.isclass(item) and inspect.isfunction(item.__init__)
    forms = (get_overloads(item.__init__) if has_constructor else []) or [item]
    return [[each for each in inspect.signature(form).parameters.values() if each.name != "self"] for form in forms]


def arguments(item: Any) -> list[inspect.Parameter]:
    """Those of its first form."""
    return _forms(item)[0]


def _call(name: str, item: Any, parameters: list[inspect.Parameter]) -> str:
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return f"`{name}`" if isinstance(item, property) else f"`{name}{bare}`".replace("Ellipsis", "…")


def _entry(name: str, item: Any) -> str:
    calls = "\n\n".join(_call(name, item, form) for form in _forms(item))
    text = re.sub(r"\n {8}(?=\S)", " ", inspect.getdoc(item) or "")
    head, *sections = re.split(r"(?m)^(Args|Attributes|Returns):\n", text)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.sub(r"(?m)^ {4}(?:([*\w]+): )?", lambda m: f"- `{m[1]}`: " if m[1] else "", body.rstrip())
        head = f"{head.rstrip()}\n\n" + ("" if title == "Args" else f"{title}:\n\n") + entries
    return f"\n{'###' if '.' in name else '##'} {name}\n\n{calls}\n\n{head.strip()}\n"


def reference() -> str:
    return _OPENING + "".join(_entry(name, item) for name, item in public())


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
