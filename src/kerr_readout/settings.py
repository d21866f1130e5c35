"""Arguments that pydantic checks against their annotations. A bad one is refused by its name, in our own words."""

import difflib
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, ValidationError, validate_call

from kerr_readout.errors import InputError, SettingError, require_choice, require_size

Target = TypeVar("Target", bound=Callable[..., Any])

Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NotNegative = Annotated[Finite, Field(ge=0)]
Share = Annotated[Positive, Field(le=1)]
Seed = Annotated[int, Field(ge=0)]
# A torch.device too.
Device = Annotated[str, BeforeValidator(str)]

_CONFIG = ConfigDict(arbitrary_types_allowed=True, coerce_numbers_to_str=True, defer_build=True, extra="forbid")
# By the start of pydantic's name for the error.
_PROBLEMS = {
    "greater_than_equal": "must be {ge:g} or more",
    "greater_than": "must be positive",
    "less_than_equal": "cannot exceed {le:g}",
    "finite": "must be finite",
    "bool": "must be true or false",
    "int": "must be a whole number",
    "float": "must be a number",
    "string": "must be text",
    "path": "must be a path",
    "tuple": "must be a list",
    "dict": "must be a group of keys",
    "dataclass": "must be a group of keys",
}


def one_of(*choices: str) -> AfterValidator:
    return _passing(lambda value: require_choice("", value, choices))


def size(least: int, limit: str) -> AfterValidator:
    """For a count from `least` up to that entry of `LIMITS`."""
    return _passing(lambda value: require_size("", value, least, limit))


def _passing(require: Callable[[Any], None]) -> AfterValidator:
    def checked(value: Any) -> Any:
        require(value)
        return value

    return AfterValidator(checked)


def validated(target: Target) -> Target:
    """Check and convert the arguments of a function, or of a dataclass's constructor."""
    if isinstance(target, type):
        target.__init__ = validated(target.__init__)  # type: ignore[misc]
        return target
    return _as_setting_errors(list(inspect.signature(target).parameters))(validate_call(config=_CONFIG)(target))


@contextmanager
def _as_setting_errors(parameters: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except ValidationError as invalid:
        first = invalid.errors()[0]["loc"][0]
        # A union has an error for each of its types, and the one that took the value's type says most.
        own = [error for error in invalid.errors() if error["loc"][0] == first]
        raise _refusal(dict(min(own, key=lambda error: error["type"].endswith("_type"))), parameters) from None


def _refusal(error: dict[str, Any], parameters: Sequence[str]) -> InputError:
    first, *inner = error["loc"]
    kind, context = error["type"], error.get("ctx", {})
    # pydantic's path also has places in lists, and the names of a union's types.
    keys = [part for part in map(str, inner) if part.isidentifier() and part not in ("bool", "float", "int", "str")]
    key = ".".join([parameters[first] if isinstance(first, int) and first < len(parameters) else str(first), *keys])
    if isinstance(cause := context.get("error"), SettingError):
        return SettingError(f"{key}.{cause.key}".rstrip("."), cause.problem)
    if kind.startswith("unexpected"):
        guess = difflib.get_close_matches(key, parameters, 1)
        return SettingError(key, "is not a known key." + (f" Did you mean {guess[0]}?" if guess else ""))
    if kind.startswith("missing") or error["input"] is None:
        return SettingError(key, "is needed.")
    problem = next((text.format(**context) for start, text in _PROBLEMS.items() if kind.startswith(start)), None)
    return SettingError(key, f"{problem or error['msg'].replace('Input should', 'must')}, got {error['input']!r}.")


@contextmanager
def in_group(group: str, **renamed: str) -> Iterator[None]:
    """Name a refused argument as the key that a command takes."""
    try:
        yield
    except SettingError as error:
        key = renamed.get(error.key) or (f"{group}.{error.key}" if group else error.key)
        raise SettingError(key, error.problem) from None
