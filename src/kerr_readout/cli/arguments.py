"""Keeping names as they were typed. Hydra's grammar rejects some of them, and reads others as numbers."""

import re

_TEXT_KEYS = re.compile(
    r"\+*(data\.(path|labels|records|states|dt|qubit|axes|qubit_frequency|played)|reservoir\.path|task\.states|model"
    r"|qubit|out|split|cache_dir|qubits|states|played|slot|error|grid|hydra\.(run|sweep)\.dir)"
)
_CALL = re.compile(r"(choice|sort|shuffle|tag|range|interval|glob|int|float|str|bool)\((.*)\)")
_NUMBER_LIKE = re.compile(r"[-+]?[\d_.]+(e[-+]?[\d_]+)?|[-+]?inf|nan|true|false", re.IGNORECASE)
# Hydra cannot quote a dictionary's key, so one that looks like a number travels behind this mark.
KEY_MARK = "%"


def is_sweep(arguments: list[str]) -> bool:
    return any(re.fullmatch(r"-m|--multirun|\+*hydra\.mode=(RunMode\.)?MULTIRUN", each) for each in arguments)


def with_file_data(arguments: list[str]) -> list[str]:
    """data.path can only mean data=file."""
    keys = [argument.partition("=")[0] for argument in arguments]
    if "data.path" not in keys or "data" in keys or any(key.startswith(("--config", "-c")) for key in keys):
        return arguments
    return [*arguments[: keys.index("data.path")], "data=file", *arguments[keys.index("data.path") :]]


def protected(argument: str, sweeping: bool) -> str:
    key, equals, value = argument.partition("=")
    is_pulse = key == "system.drive" and value.lower().endswith(".npy")
    if not (equals and value and (is_pulse or _TEXT_KEYS.fullmatch(key))):
        return argument
    return f"{key}=" + ",".join(_quoted(item, key) for item in (_items(value) if sweeping else [value]))


def _items(text: str) -> list[str]:
    """Split at the commas that no bracket or quote encloses."""
    items, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and items[-1].rstrip()[-1:] in ("", "[", "(", ",", ":"):
            quote = character
        depth += 0 if quote else (character in "([{") - (character in ")]}")
        if character == "," and not quote and depth <= 0:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items]


def _quoted(value: str, key: str) -> str:
    def each(text: str) -> str:
        return ",".join(item if re.match(r"(reverse|seed)=", item) else _quoted(item, key) for item in _items(text))

    if not value or value == "null" or value[0] == value[-1] in "'\"":
        return value
    if call := _CALL.fullmatch(value):
        return f"{call[1]}({each(call[2])})" if call[1] in ("choice", "sort", "shuffle") else value
    if value[0] + value[-1] == "[]":
        return f"[{each(value[1:-1])}]"
    if value[0] + value[-1] == "{}":
        pairs = [[part.strip() for part in item.partition(":")] for item in _items(value[1:-1]) if item]
        marked = (f"{KEY_MARK * bool(_NUMBER_LIKE.fullmatch(k))}{k}{colon}{_quoted(v, key)}" for k, colon, v in pairs)
        return "{" + ",".join(marked) + "}"
    is_number = bool(_NUMBER_LIKE.fullmatch(value))
    if (is_number and key.endswith(".dt")) or (not is_number and re.fullmatch(r"[\w./\-]*", value, re.ASCII)):
        return value
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), value) + "'"
