"""A result as text, as tables and as a self-contained HTML page, with the digits that its intervals support."""

import base64
import json
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from kerr_readout.files import text_stream

if TYPE_CHECKING:
    from kerr_readout.methods.fidelity import ModelScore

# The Particle Data Group's rule: an uncertainty that begins with less than this keeps two digits, and any other one.
_TWO_DIGITS_BELOW = 3.55
# No run has the shots to support more.
_MOST_DECIMALS = 5

_COLUMNS = 100
# A picture takes a whole row of the page above the first width, and a third of one below the second.
_WIDE_PIXELS = 800
_SMALL_PIXELS = 320
_NO_BREAK = "\N{NO-BREAK SPACE}"


def decimals_in_percent(margin: float) -> int:
    """The decimals to show of a percentage whose share is known within this margin."""
    if not margin > 0:
        return _MOST_DECIMALS
    exponent = math.floor(math.log10(100 * margin))
    leading = 100 * margin / 10**exponent
    return min(max(-exponent + (leading < _TWO_DIGITS_BELOW), 0), _MOST_DECIMALS)


def percent(share: float, margin: float) -> str:
    return f"{100 * share:.{decimals_in_percent(margin)}f}"


def with_margin(share: float, margin: float) -> str:
    return f"{percent(share, margin)} ± {percent(margin, margin)} %"


@dataclass(frozen=True)
class Shown:
    """A fidelity with its 95 % interval."""

    value: float
    interval: tuple[float, float]

    @classmethod
    def of(cls, score: "ModelScore") -> Self:
        return cls(score.fidelity, score.interval)

    @property
    def cells(self) -> dict[str, str]:
        """By the columns of a table."""
        low, high = (percent(1 - each, self.margin) for each in reversed(self.interval))
        return {"Fidelity": self.fidelity, "Error (%)": self.error, "95 % interval": f"{low}–{high}"}

    @property
    def margin(self) -> float:
        return (self.interval[1] - self.interval[0]) / 2

    def share(self, value: float) -> str:
        """Any number on the fidelity's scale, to the same digit."""
        return f"{value:.{decimals_in_percent(self.margin) + 2}f}"

    @property
    def fidelity(self) -> str:
        return self.share(self.value)

    @property
    def error(self) -> str:
        """In per cent, and 100 less the fidelity as it is shown, however that was rounded."""
        return percent(1 - float(self.fidelity), self.margin)

    def __str__(self) -> str:
        return f"{self.fidelity} (error {self.error} %)"


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""

    @classmethod
    def of_rows(cls, rows: Sequence[Mapping[str, str]], caption: str = "") -> "Table":
        """From each row's cells by column. A column that is empty in every row is left out."""
        columns = dict.fromkeys(column for row in rows for column in row)
        header = [column for column in columns if any(row.get(column) for row in rows)]
        return cls(header, [[row.get(column, "") for column in header] for row in rows], caption)

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        rule = ["─" * width for width in widths]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (self.header, rule, *self.rows)]
        return "\n".join([self.caption, *lines] if self.caption else lines)


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    png: bytes

    @property
    def _width(self) -> int:
        return int.from_bytes(self.png[16:20])

    @property
    def is_wide(self) -> bool:
        return self._width > _WIDE_PIXELS

    @property
    def is_small(self) -> bool:
        return self._width < _SMALL_PIXELS

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass
class Section:
    """One result in every form.

    `warnings`, `findings`, `command` and `tables` also go to the terminal, unless `in_terminal` is off, and `metrics`
    to JSON.
    """

    title: str
    tables: list[Table] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    metrics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    command: str = ""
    page_tables: list[Table] = field(default_factory=list)
    in_terminal: bool = True

    def text(self) -> str:
        lines = [*(f"Warning: {warning}" for warning in self.warnings), *self.findings]
        wrapped = [_wrapped(line) for line in lines]
        words = "\n".join(wrapped + [f"  {self.command}"] * bool(self.command))
        return "\n\n".join(filter(None, [*(table.text() for table in self.tables), words]))


def _wrapped(line: str) -> str:
    """A per cent sign stays with its number."""
    tied = line.replace(" %", f"{_NO_BREAK}%")
    return textwrap.fill(tied, _COLUMNS, break_on_hyphens=False, break_long_words=False).replace(_NO_BREAK, " ")


def terminal_text(sections: Sequence[Section]) -> str:
    """The verdict opens the page, but in a terminal the eye lands on the last lines."""
    texts = (section.text() for section in (*sections[1:], sections[0]) if section.in_terminal)
    return "\n" + "\n\n".join(filter(None, texts))


def _page_pieces(title: str, sections: Sequence[Section], settings: dict[str, Any]) -> Iterator[str]:
    import jinja2  # slow to import, and --help loads this module

    template = jinja2.Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"), autoescape=True)
    shown = json.dumps(settings, indent=2, ensure_ascii=False, default=str)
    return template.generate(title=title, sections=sections, settings=shown)


def page_text(title: str, sections: Sequence[Section], settings: dict[str, Any]) -> str:
    return "".join(_page_pieces(title, sections, settings))


def write_page(path: Path, title: str, sections: Sequence[Section], settings: dict[str, Any]) -> None:
    with text_stream(path) as stream:
        stream.writelines(_page_pieces(title, sections, settings))
