"""A self-contained HTML page."""

import base64
import json
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from kerr_readout.outputs import text_stream
from kerr_readout.report.table import Table

_COLUMNS = 100
# A picture takes a whole row of the page above the first width, and a third of one below the second.
_WIDE_PIXELS = 800
_SMALL_PIXELS = 320
_NO_BREAK = "\N{NO-BREAK SPACE}"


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
    template = jinja2.Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"), autoescape=True)
    shown = json.dumps(settings, indent=2, ensure_ascii=False, default=str)
    return template.generate(title=title, sections=sections, settings=shown)


def page_text(title: str, sections: Sequence[Section], settings: dict[str, Any]) -> str:
    return "".join(_page_pieces(title, sections, settings))


def write_page(path: Path, title: str, sections: Sequence[Section], settings: dict[str, Any]) -> None:
    with text_stream(path) as stream:
        stream.writelines(_page_pieces(title, sections, settings))
