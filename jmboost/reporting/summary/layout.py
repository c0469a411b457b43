"""Sections of text cells, set as plain text of one width, or as HTML, LaTeX or CSV."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import zip_longest

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

LEAST_WIDTH, MOST_WIDTH = 78, 100
_GAP = "  "  # between two columns
_NUMBER_WIDTH = 8
_FORMULA = re.compile(r"(?!-([\d.]+(e[-+]\d+)?|inf)$)[-+=@]")  # what a spreadsheet would evaluate, but for a number
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
}


def number(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e4 else f"{value:.3e}"


def limit_headings(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _folded(row: list[str], widths: list[int]) -> list[list[str]]:
    """A row as lines, with each cell broken to fit its column."""
    cells = [
        textwrap.wrap(cell, width, break_on_hyphens=False) if len(cell) > width or not cell.isprintable() else [cell]
        for cell, width in zip(row, widths, strict=True)
    ]
    return [list(line) for line in zip_longest(*cells, fillvalue="")]


@dataclass(frozen=True)
class Section:
    """A table with a header, whose first column holds names; or, with a title instead, two columns of facts."""

    rows: list[list[str]]
    header: list[str] | None = None
    title: str = ""

    @property
    def alignments(self) -> str:
        return "l" + "r" * (len(self.header) - 1) if self.header else "lrlr"

    def _needed_widths(self) -> list[int]:
        columns = zip(*self.rows, *([self.header] if self.header else []), strict=True)
        return [max(_NUMBER_WIDTH, *map(len, column)) for column in columns]

    @property
    def width(self) -> int:
        """The width at which no cell is broken."""
        widths = self._needed_widths()
        return sum(widths) + len(_GAP) * (len(widths) - 1)

    def _widths(self, total: int) -> list[int]:
        """The columns of a table that is ``total`` wide. The first takes what is spare, the widest gives way."""
        widths = self._needed_widths()
        widths[0] += max(total - self.width, 0)
        for _ in range(self.width - total):
            widths[widths.index(max(widths))] -= 1
        return widths

    def text_cells(self, total: int) -> tuple[list[list[str]], list[str] | None, list[int]]:
        """The lines of the body, the header and the columns' widths, for a text that is ``total`` wide."""
        widths = self._widths(total)
        rows = [line for row in self.rows for line in _folded(row, widths)]
        if not self.header:
            return rows, None, widths
        lines = [[name.ljust(widths[0]), *rest] for name, *rest in _folded(self.header, widths)]
        return rows, ["\n".join(column) for column in zip(*lines, strict=True)], widths

    def as_html(self, **options: object) -> str:
        rows = [_escaped(row, html.escape) for row in self.rows]
        header = _escaped(self.header, html.escape) if self.header else None
        table = SimpleTable(rows, header, title=html.escape(self.title), data_aligns=self.alignments)
        return str(table.as_html(**options))

    def as_csv(self) -> str:
        return _csv([self.header or [self.title], *self.rows])

    def as_latex(self) -> str:
        """One tabular of booktabs. statsmodels would set the header apart, out of line with the rows."""
        title = rf"\multicolumn{{{len(self.alignments)}}}{{c}}{{{_latex(self.title)}}}"
        header = " & ".join(_escaped(self.header, _latex)) if self.header else title
        rows = [" & ".join(_escaped(row, _latex)) + r" \\" for row in self.rows]
        start, end = rf"\begin{{tabular}}{{{self.alignments}}}", r"\end{tabular}"
        return "\n".join([start, r"\toprule", header + r" \\", r"\midrule", *rows, r"\bottomrule", end])


def _escaped(row: list[str], escape: Callable[[str], str]) -> list[str]:
    return [escape(" ".join(cell.split())) for cell in row]


def _csv(rows: Iterable[list[str]]) -> str:
    """An apostrophe makes a spreadsheet read a name such as "=dose" as text."""
    stream = io.StringIO()
    writer = csv.writer(stream, quoting=csv.QUOTE_ALL, lineterminator="\n")
    for row in rows:
        writer.writerow(f"'{cell}" if _FORMULA.match(cell) else cell for cell in map(str.strip, row))
    return stream.getvalue().removesuffix("\n")


def _latex(text: str) -> str:
    guard = "{}" if text.startswith(("[", "*")) else ""  # which would otherwise belong to the end of the last row
    return guard + text.translate(str.maketrans(_LATEX))


class SummaryTable(SimpleTable):
    """A section as a statsmodels table. Its cells are those of the text; the other formats are whole and escaped."""

    def __init__(self, section: Section, width: int) -> None:
        rows, header, widths = section.text_cells(width)
        text_format = {"colsep": _GAP, "header_align": "r", "colwidths": widths}
        super().__init__(rows, header, title=section.title, data_aligns=section.alignments, txt_fmt=text_format)
        self._section = section

    @property
    def _titled(self) -> Section:
        """The section with the table's title, which a user may have changed."""
        return replace(self._section, title=self.title or "")

    def as_html(self, **fmt_dict: object) -> str:
        return self._titled.as_html(**fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: object) -> str:
        tabular = self._titled.as_latex()
        return "\n".join([r"\begin{center}", tabular, r"\end{center}"]) if center else tabular

    def as_csv(self, **fmt_dict: object) -> str:
        return self._titled.as_csv()


class JointSummary(Summary):
    """A statsmodels Summary of one width, which escapes the user's names in HTML, LaTeX and CSV."""

    def __init__(self, sections: list[Section], notes: list[str]) -> None:
        super().__init__()
        width = min(max(LEAST_WIDTH, *(section.width for section in sections)), MOST_WIDTH)
        self.tables = [SummaryTable(section, width) for section in sections]
        self._notes = notes
        self._wrapped_notes = "\n".join(textwrap.fill(note, width, break_on_hyphens=False) for note in notes)
        self.extra_txt = self._wrapped_notes or None

    def __repr__(self) -> str:
        return str(self.as_text())

    def add_extra_txt(self, etext: str | Iterable[str]) -> None:
        """Add lines of text. They follow the notes, which statsmodels would replace, with the cautions among them."""
        lines = [etext] if isinstance(etext, str) else list(etext)
        self.extra_txt = "\n".join([self.extra_txt, *lines] if self.extra_txt else lines)

    def _paragraphs(self) -> list[str]:
        """``extra_txt`` by lines, with each of the fit's own notes in one piece."""
        before, notes, after = (self.extra_txt or "").partition(self._wrapped_notes or "\n")
        unwrapped = self._notes if notes else []
        return [text for text in (*before.splitlines(), *unwrapped, *after.splitlines()) if text.strip()]

    def as_html(self) -> str:
        tables = [table.as_html() for table in self.tables]
        return "\n".join([*tables, *(f"<p>{html.escape(text)}</p>" for text in self._paragraphs())])

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join([*tables, *map(_latex, self._paragraphs())])

    def as_csv(self) -> str:
        tables = [table.as_csv() for table in self.tables]
        return "\n".join([*tables, *(_csv([[text]]) for text in self._paragraphs())])
