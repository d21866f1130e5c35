"""A self-contained HTML page."""

import base64
import json
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from kerr_readout.files import write_text
from kerr_readout.report.table import Table


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    png: bytes

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass
class Section:
    """One result in every form: `findings` and `tables` also go to the terminal, `metrics` to JSON."""

    title: str
    tables: list[Table] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    metrics: dict[str, Any] = field(default_factory=dict)

    def text(self) -> str:
        findings = "\n".join(textwrap.fill(finding, 100) for finding in self.findings)
        return "\n" + "\n\n".join(filter(None, [*(table.text() for table in self.tables), findings]))


def write_page(path: Path, title: str, sections: Sequence[Section], settings: dict[str, Any]) -> None:
    template = jinja2.Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"), autoescape=True)
    shown = json.dumps(settings, indent=2, ensure_ascii=False, default=str)
    write_text(path, template.render(title=title, sections=sections, settings=shown))
