"""The names that labs give their arrays and columns, in lower case, and how bytes become text."""

import re
from collections.abc import Sequence

from kerr_readout.errors import SettingError

_PREPARED = ("prepared", "prep", "preparation", "initial", "init", "input", "target", "true")
# The likeliest come first. Beside a prepared state, a plain `state` is what the lab's own threshold read.
LABELS = (
    "labels",
    "prepared_state",
    "prepared_states",
    "prep_state",
    "state_prep",
    "initial_state",
    "init_state",
    "prepared",
    "label",
    "prep",
    "preparation",
    *(name for word in _PREPARED for name in (f"{word}_state", f"{word}_states", f"state_{word}", f"{word}_label")),
    "state",
    "states",
    "qubit_state",
    "target",
    "targets",
    "class",
    "y",
)
TIMES = ("time", "times", "t", "readout_time", "timestamp")
SHOT_IDS = (
    "shot",
    "shots",
    "record_num",
    "record",
    "shot_id",
    "shot_index",
    "index",
    "idx",
    "id",
    "rep",
    "n_runs",
)
SAMPLE_IDS = ("sample", "sample_index")
IQ_PAIRS = (("i", "q"), ("real", "imag"), ("re", "im"), ("y0", "y1"))
# A signal is two arrays: I and Q, or else a magnitude and a phase.
PAIRS = (*IQ_PAIRS, ("magnitude", "phase"))
PART = r"[iq]|re|im|real|imag|(?:mag|amp|phase)[a-z]*(?:_(?:dbm?|[mu]?v|deg|rad)(?:rees|ians)?)?"
STATE = r"[gefh]{1,3}|ground|excited"

SPACING = re.compile(
    r"(?:dt|delta_?t|t_?step|time_?step|sampl(?:e|ing)_?(?:period|interval|spacing)|x_?increment"
    r"|(?P<rate>fs|sampl(?:e|ing)_?(?:rate|freq(?:uency)?)))(?:_(?:in_)?(?P<unit>\w+))?"
)
SPACING_WORDS = re.compile(r"dt|delta|t_?step|time_?(step|unit)|sampl|x_?increment|fs", re.IGNORECASE)

_WITH_UNIT = re.compile(
    r"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|[_/ ]([mµμunp]?s(?:ec)?|(?:milli|micro|nano|pico)?seconds))", re.IGNORECASE
)
_PARTS = "|".join(part for pair in IQ_PAIRS for part in pair)
_QUADRATURE = re.compile(rf"(?P<stem>.*?)(?:^|[_.-])(?P<part>{_PARTS})|(?P<first>{_PARTS})[_.-](?P<rest>.*)")
_POLAR = re.compile(
    r"(?P<stem>(?:.*[_.-])?)(?:(?P<size>mag(?:n|nitude)?|amp(?:l|litude)?|abs|msr)|(?<!in[_-])phase|angle|arg|theta|phi|θ|φ)"
    r"(?:_(?:dbm?|[mu]?v|deg\w*|°|rad\w*))?(?P<rest>(?:[_.\d-].*?)??)(?:_(?:dbm?|[mu]?v|deg\w*|°|rad\w*))?"
)
# The statistics of a few names cannot tell one code page from another, so only Windows' Western one is considered.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SYNONYMS = {"inphase": "i", "in_phase": "i", "in-phase": "i", "quadrature": "q", "imaginary": "imag"}


def decode(raw: bytes, encoding: str | None = None, cautions: list[str] | None = None) -> str:
    """In the `encoding` that the user states, or else in the one that chardet finds."""
    import chardet  # slow to import

    found = encoding or chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)["encoding"] or "utf-8"
    if cautions is not None and not encoding and "1252" in found:
        cautions.append("the text is not Unicode, and was read as cp1252 (Windows-1252); data.encoding overrules")
    try:
        return raw.decode(found, "strict" if encoding else "replace").removeprefix("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise SettingError("data.encoding", f"is {encoding}, which cannot read this text: {error}.") from None


def split_unit(name: str) -> tuple[str, str]:
    """Turn "Time (ns)" or "time_ns" into ("time", "ns")."""
    match = _WITH_UNIT.fullmatch(name.strip())
    base, unit = (match[1], match[2] or match[3] or "") if match and match[1] else (name.strip(), "")
    return base.lower().replace(" ", "_"), unit.lower()


def split_quadrature(key: str) -> tuple[str, str]:
    """Turn "adc_i" or "i_adc" into ("adc", "i"), and "s21_mag" into ("s21", "magnitude"). Others have no part."""
    if match := _QUADRATURE.fullmatch(key := _SYNONYMS.get(key, key)):
        return (match["stem"], match["part"]) if match["part"] else (match["rest"], match["first"])
    if match := _POLAR.fullmatch(key):
        return (match["stem"] + match["rest"]).strip("_.-"), "magnitude" if match["size"] else "phase"
    return key, ""


def angle_unit(title: str) -> str | None:
    """Degrees or radians, if a name or a unit says which."""
    unit = re.search(r"(?<![a-z])(?:deg(?:rees?)?|(rad(?:ians?|s)?))(?![a-z])|°(?![ck])", title.lower())
    return None if unit is None else ("radians" if unit[1] else "degrees")


def is_phase(title: str) -> bool:
    """By any word of it. In-phase and quadrature phase are I and Q."""
    words = re.findall(r"in[\W_]?phase|[^\W\d_]+", title.lower())
    is_named = "quadrature" not in words and any(split_quadrature(word)[1] == "phase" for word in words)
    return is_named or angle_unit(title) is not None


def iq_order(pair: Sequence[str]) -> tuple[int, int] | None:
    """Where I and Q stand, or the magnitude and the phase, if these two names are theirs."""
    keys = [split_unit(name)[0] for name in pair]
    parts = [split_quadrature(key)[1] or key for key in keys]
    # Beside r, an i is the imaginary part.
    for first, second in (*PAIRS, ("r", "i"), ("x", "y")):
        if sorted(parts) == sorted((first, second)):
            return parts.index(first), parts.index(second)
    return None


def joint_states(names: Sequence[str], qubits: int) -> list[str] | None:
    """Of names such as cal_01 or |ge>, the parts with a letter a qubit; None unless just those parts differ."""
    pattern = re.compile(rf"(?<![a-z0-9])(?:state)?([012]{{{qubits}}}|[gef]{{{qubits}}})(?![a-z0-9])", re.IGNORECASE)
    parts = [pattern.split(name) for name in names]
    is_alike = all(len(each) == 3 and each[::2] == parts[0][::2] for each in parts)
    return [each[1].lower() for each in parts] if is_alike and len(set(names)) > 1 else None
