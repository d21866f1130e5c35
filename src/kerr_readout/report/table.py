"""A small table of text, for the terminal, a page or Markdown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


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

    def markdown(self) -> str:
        rows = (self.header, ["---"] * len(self.header), *self.rows)
        return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in rows)
