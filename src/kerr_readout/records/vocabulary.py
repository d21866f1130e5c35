"""What an axis or a column of a lab's file can be, and what its name or its values say of that."""

import re
from collections.abc import Mapping, Sequence
from enum import StrEnum

import numpy as np

from kerr_readout.limits import LIMITS
from kerr_readout.records import names


class Role(StrEnum):
    SHOT = "shot"
    TIME = "time"
    CHANNEL = "channel"
    STATE = "state"
    QUBIT = "qubit"
    SETTING = "setting"
    ROUND = "round"
    IGNORE = "ignore"


# The roles that divide a file into separate sets of shots.
DIVIDING = Role.QUBIT, Role.SETTING, Role.ROUND
ROLE_LIMITS = {role: f"{role}s" for role in (*DIVIDING, Role.CHANNEL, Role.STATE)} | {Role.QUBIT: "qubits in a file"}
# No calibration routine prepares more.
MOST_PREPARED_STATES = 4
# What the user says in data.axes: a role for each axis in turn, or roles by name or by number.
StatedRoles = Sequence[str] | Mapping[str, str] | None

# The first role with a pattern for one of a name's words is the name's: a qubit_frequency is a setting.
_WORDS = {
    Role.STATE: r"states?|prepared|prep|preparation|labels?",
    Role.SETTING: r"amp(?:l|s|litudes?)?|powers?|gains?|freq(?:s|uency|uencies)?|detunings?|df|lengths?|durations?"
    r"|att(?:en|enuations?)?|bias|flux|delays?|wait|depletion|integration|prefactors?|settings?|sweep",
    Role.TIME: r"times?|samples?|timestamps?",
    Role.ROUND: r"rounds?|measurements?|meas|msmts?",
    Role.QUBIT: r"qubits?|qb|qid|transmons?|resonators?|elements?",
    Role.SHOT: r"n?shots?|runs?|loops?|reps?|repetitions?|repeats?|iter(?:ations?)?|trials?|records?|avg",
    Role.CHANNEL: r"iq|reim|quadratures?|channels?|ch|complex|components?|ports?",
}
_WHOLE_NAMES = {
    Role.STATE: set(names.LABELS) - {"y"},
    Role.TIME: {*names.TIMES, "trace_index"},
    Role.ROUND: {"readout", "readouts", "readout_index", "readout_number"},
    Role.SHOT: {*names.SHOT_IDS, "n", "acq_index"},
    Role.CHANNEL: {"re_im", "i_q"},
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
    return re.sub(r"[^a-z0-9]+", "_", names.split_unit(name)[0]).strip("_") or "_"


def is_anonymous(name: str) -> bool:
    return _ANONYMOUS.fullmatch(name) is not None


def stated_role(stated: StatedRoles, *known_as: str) -> Role | None:
    """What data.axes says of an axis or a column with one of these names."""
    if not isinstance(stated, Mapping):
        return None
    roles = {key_of(name): role for name, role in stated.items()}
    return next((Role(roles[key]) for key in map(key_of, filter(None, known_as)) if key in roles), None)


def usual_role(name: str) -> Role | None:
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


def offered_roles(
    name: str,
    length: int,
    stated: StatedRoles,
    lacks_states: bool,
    without: Role | None = None,
    first: Role = Role.QUBIT,
) -> str:
    """The key for the likeliest role of an axis or a column with so many values, and every other role that fits."""
    most = {role: LIMITS[limit] for role, limit in ROLE_LIMITS.items()} | {Role.STATE: LIMITS["states"] * lacks_states}
    first = Role.STATE if lacks_states and length <= MOST_PREPARED_STATES else first
    roles = dict.fromkeys([first, *DIVIDING, Role.STATE, Role.SHOT, Role.CHANNEL, Role.TIME])
    likeliest, *others = (role for role in roles if length <= most.get(role, length) and role != without)
    return axes_key(name, likeliest, stated) + f", or the same with {' or '.join(others)}" * bool(others)


def axes_key(name: str, role: Role, stated: StatedRoles) -> str:
    """The key that gives one more axis or column a role, as it is typed into a shell."""
    roles = {**(stated if isinstance(stated, Mapping) else {}), name: role}
    entries = ",".join(f"{key_of(each)}:{own}" for each, own in roles.items())
    return f"'data.axes={{{entries}}}'"
