"""The names that labs give their arrays and columns, in lower case."""

import re
from collections.abc import Sequence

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
_SYNONYMS = {"inphase": "i", "in_phase": "i", "in-phase": "i", "quadrature": "q", "imaginary": "imag"}


def split_unit(name: str) -> tuple[str, str]:
    """Turn "Time (ns)" or "time_ns" into ("time", "ns")."""
    match = _WITH_UNIT.fullmatch(name.strip())
    base, unit = (match[1], match[2] or match[3] or "") if match and match[1] else (name.strip(), "")
    return base.lower().replace(" ", "_"), unit.lower()


def split_quadrature(key: str) -> tuple[str, str]:
    """Turn "adc_i" or "i_adc" into ("adc", "i"). Any other name has no part."""
    match = _QUADRATURE.fullmatch(key := _SYNONYMS.get(key, key))
    return (
        (key, "") if not match else (match["stem"], match["part"]) if match["part"] else (match["rest"], match["first"])
    )


def iq_order(pair: Sequence[str]) -> tuple[int, int] | None:
    """Where I and Q stand, if these two names are theirs. Beside r, an i is the imaginary part."""
    keys = [split_unit(name)[0] for name in pair]
    parts = [split_quadrature(key)[1] or key for key in keys]
    for first, second in (*IQ_PAIRS, ("r", "i"), ("x", "y")):
        if sorted(parts) == sorted((first, second)):
            return parts.index(first), parts.index(second)
    return None
