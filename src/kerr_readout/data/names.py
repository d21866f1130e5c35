"""What the names and the values in a lab's file say that an array, an axis or a column is."""

import re
from collections.abc import Mapping, Sequence
from enum import StrEnum

import numpy as np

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
SHOT_IDS = ("shot", "shots", "record_num", "record", "shot_id", "shot_index", "index", "idx", "id", "rep", "n_runs")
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


class AxisRole(StrEnum):
    SHOT = "shot"
    TIME = "time"
    CHANNEL = "channel"
    STATE = "state"
    QUBIT = "qubit"
    SETTING = "setting"
    ROUND = "round"
    IGNORE = "ignore"


# The roles that divide a file into separate sets of shots.
DIVIDING = AxisRole.QUBIT, AxisRole.SETTING, AxisRole.ROUND
# No calibration routine prepares more.
MOST_PREPARED_STATES = 4
# What the user says in data.axes: a role for each axis in turn, or roles by name or by number.
StatedRoles = Sequence[str] | Mapping[str, str] | None

# The first role with a pattern for one of a name's words is the name's: a qubit_frequency is a setting.
_WORDS = {
    AxisRole.STATE: r"states?|prepared|prep|preparation|labels?",
    AxisRole.SETTING: r"amp(?:l|s|litudes?)?|powers?|gains?|freq(?:s|uency|uencies)?|detunings?|df|lengths?|durations?"
    r"|att(?:en|enuations?)?|bias|flux|delays?|wait|depletion|integration|prefactors?|settings?|sweep",
    AxisRole.TIME: r"times?|samples?|timestamps?",
    AxisRole.ROUND: r"rounds?|measurements?|meas|msmts?",
    AxisRole.QUBIT: r"qubits?|qb|qid|transmons?|resonators?|elements?",
    AxisRole.SHOT: r"n?shots?|runs?|loops?|reps?|repetitions?|repeats?|iter(?:ations?)?|trials?|records?|avg",
    AxisRole.CHANNEL: r"iq|reim|quadratures?|channels?|ch|complex|components?|ports?",
}
_WHOLE_NAMES = {
    AxisRole.STATE: set(LABELS) - {"y"},
    AxisRole.TIME: {*TIMES, "trace_index"},
    AxisRole.ROUND: {"readout", "readouts", "readout_index", "readout_number"},
    AxisRole.SHOT: {*SHOT_IDS, "n", "acq_index"},
    AxisRole.CHANNEL: {"re_im", "i_q"},
}
_ANONYMOUS = re.compile(r"(?:phony_)?dim_?\d+|")
# A qubit within a longer name: I_q3, Q2/state, qubit_0, qA1, or an output such as yq13.
_QUBIT = re.compile(r"(?<![a-z0-9])y?(qubit[_ ]?\d+|qb?[a-z]?\d+)(?![a-z0-9])", re.IGNORECASE)
# Values step if each is held by at least so many rows, and by no less than this share of the commonest one's.
_FEWEST_ROWS = 8
_LEAST_SHARE = 0.25
# No setting is stepped through more whole numbers than this, one by one.
_MOST_STEPS = 100


def key_of(name: str) -> str:
    """A name as it can be typed in data.axes."""
    return re.sub(r"[^a-z0-9]+", "_", split_unit(name)[0]).strip("_") or "_"


def is_anonymous(name: str) -> bool:
    return _ANONYMOUS.fullmatch(name) is not None


def stated_role(stated: StatedRoles, *known_as: str) -> AxisRole | None:
    """What data.axes says of an axis or a column with one of these names."""
    if not isinstance(stated, Mapping):
        return None
    roles = {key_of(name): role for name, role in stated.items()}
    return next((AxisRole(roles[key]) for key in map(key_of, filter(None, known_as)) if key in roles), None)


def usual_role(name: str) -> AxisRole | None:
    """The role that labs mean by a name, if they agree on one."""
    key = key_of(re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z])", "_", name))
    # An axis may carry its number or its qubit's.
    stem = re.sub(r"_?(?:q[a-z]?)?\d+$", "", key)
    for role, whole in _WHOLE_NAMES.items():
        if key in whole or (stem in whole and "_" in stem):
            return role
    words = stem.split("_")
    return next((role for role, pattern in _WORDS.items() if any(re.fullmatch(pattern, word) for word in words)), None)


def split_qubit(name: str) -> tuple[str | None, str]:
    """Turn "I_q3" into ("q3", "I"). Any other name has no qubit."""
    if not (matches := list(_QUBIT.finditer(name))):
        return None, name
    last = matches[-1]
    before, after = name[: last.start()].rstrip("_-. "), name[last.end() :].lstrip("_-. ")
    return last[1], "_".join(filter(None, [before, after]))


def repeats(values: np.ndarray) -> bool:
    """Whether a column holds each of its values for many rows on average, or for equally many, as a setting does."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(counts.mean() >= _FEWEST_ROWS or counts.min() == counts.max() > 1)


def is_stepped(values: np.ndarray) -> bool:
    """Whether a column goes through a few values about equally often. What is measured is never so even."""
    counts = np.unique(values, return_counts=True)[1]
    return len(counts) > 1 and counts.min() >= max(_FEWEST_ROWS, _LEAST_SHARE * counts.max())


def is_counter(values: np.ndarray) -> bool:
    """Whether a column numbers many shots, perhaps again and again."""
    if values.dtype.kind not in "iuf":
        return False
    distinct = np.unique(values)
    return len(distinct) > _MOST_STEPS and bool((np.diff(distinct) == 1).all())


def axes_key(name: str, role: AxisRole, stated: StatedRoles) -> str:
    """The key that gives one more axis or column a role, as it is typed into a shell."""
    roles = {**(stated if isinstance(stated, Mapping) else {}), name: role}
    entries = ",".join(f"{key_of(each)}:{own}" for each, own in roles.items())
    return f"'data.axes={{{entries}}}'"
