"""For the API page: a default that a signature takes from `conf/` is shown as its value."""

from importlib import import_module
from typing import Any

import griffe


def _as_value(default: str | griffe.Expr | None, module: griffe.Module) -> str | griffe.Expr | None:
    if not isinstance(default, griffe.ExprAttribute | griffe.ExprName):
        return default
    try:
        value = eval(str(default), vars(import_module(module.path)))
    except NameError:  # a local name, of something that the page does not show
        return default
    return repr(value) if isinstance(value, int | float | str | tuple) else default


class PresetValues(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            parameter.default = _as_value(parameter.default, func.module)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        if "class-attribute" in attr.labels:
            attr.value = _as_value(attr.value, attr.module)
