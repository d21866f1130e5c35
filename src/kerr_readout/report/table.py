"""A small table of text, for the terminal, a page or Markdown."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        rule = ["─" * width for width in widths]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (self.header, rule, *self.rows)]
        return "\n".join([self.caption, *lines] if self.caption else lines)

    def markdown(self) -> str:
        rows = (self.header, ["---"] * len(self.header), *self.rows)
        return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in rows)
