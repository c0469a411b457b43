"""The names by which a user picks entries of ``params``, alone or in linear constraints.

An entry (part, term) is written ``part:term``, or just ``term``. A part may leave out its cause or marker.
Spaces and backticks matter only where they tell two names apart.
"""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from .._messages import listing, warn
from ..design.catalogue import Label

_FILLER = r"[\s`]*"
_NUMBER = r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_NUMBER_OR_OPERATOR = re.compile(rf"(?P<number>{_NUMBER})(?![\w.])|[-+*/=,()\s]")
_OPERAND = re.compile(r"[^-+*/=,]+")


def _unquoted(text: str) -> str:
    return text.replace("`", "").strip()


def _bare(text: str) -> str:
    return re.sub(r"[\s`]", "", text)


SPELLINGS = (str, _unquoted, _bare)  # the ways to compare two names, from the strictest


def _names_of(label: Label) -> list[str]:
    part, term = label
    return list(dict.fromkeys([term, f"{part}:{term}", f"{part.partition('[')[0]}:{term}"]))


class Names:
    """Finds names among some labels."""

    def __init__(self, labels: Sequence[Label]) -> None:
        self.labels = list(labels)
        self._rows: dict[str, list[int]] = defaultdict(list)
        for row, label in enumerate(self.labels):
            for name in _names_of(label):
                self._rows[_bare(name)].append(row)

    def _spelled(self, text: str, spelling: Callable[[str], str]) -> list[int]:
        """The labels that have this name, when both are spelled in one way."""
        candidates = self._rows.get(_bare(text), [])
        return [row for row in candidates if spelling(text) in map(spelling, _names_of(self.labels[row]))]

    def rows(self, name: str | Label, argument: str) -> list[int]:
        """The labels that a name, or a pair (part, term), stands for; at least one."""
        text = ":".join(map(str, name)) if isinstance(name, tuple) else str(name)
        for spelling in SPELLINGS:
            found = self._spelled(text, spelling)
            if isinstance(name, tuple):  # a pair is never the interaction of two columns with those names
                found = [row for row in found if _bare(self.labels[row][1]) != _bare(text)]
            if found:
                return found
        raise ValueError(f"{argument}: there is no coefficient {text.strip()!r}. {self._advice(text)}")

    def _advice(self, text: str) -> str:
        start = _bare(text) + "["
        columns = sorted({row for name, rows in self._rows.items() if name.startswith(start) for row in rows})
        if columns:
            return f"Its columns are {listing((':'.join(self.labels[row]) for row in columns), 4)}."
        terms = list(dict.fromkeys(term for _, term in self.labels))
        close = difflib.get_close_matches(text.strip(), terms + [":".join(label) for label in self.labels], n=1)
        return f"Did you mean {close[0]!r}?" if close else f"There are {listing(terms, 8)}."

    def row(self, name: str | Label, argument: str) -> int:
        """The one label that a name stands for."""
        rows = self.rows(name, argument)
        if len(rows) > 1:
            choices = listing((":".join(self.labels[row]) for row in rows), 4)
            raise ValueError(f"{argument}: {name!r} is in several parts. Write one of {choices}.")
        return rows[0]

    def _is_arithmetic(self, text: str) -> bool:
        """Whether a name such as "1" or "a-b" can also be read as a number, or as arithmetic in other names."""
        if re.fullmatch(r"`[^`]*`", text):
            return False
        operands = [_bare(operand) for operand in _OPERAND.findall(text)]
        others = [operand for operand in operands if not re.fullmatch(_NUMBER, operand)]
        return all(operand in self._rows and operand != _bare(text) for operand in others)

    def _name_at(self, known: re.Pattern[str], text: str, position: int, argument: str) -> re.Match[str] | None:
        """The longest name that starts here. One that reads as arithmetic too must be spelled exactly."""
        name = known.match(text, position)
        if name is None or not self._is_arithmetic(name[0]):
            return name
        if not self._spelled(name[0], str):
            return None
        warn(
            f"{argument}: {name[0]!r} is read as the coefficient of that name, but it could be a number or arithmetic. "
            f"Write `{name[0]}` in backticks for the coefficient. Otherwise write a number with a decimal point, and "
            "spaces around an operator."
        )
        return name

    def with_placeholders(self, constraints: str, argument: str) -> str:
        """The text with ``x7`` in place of the name of label 7, and so on, which any parser can read."""
        longest_first = sorted(self._rows, key=len, reverse=True)
        spellings = "|".join(_FILLER.join(map(re.escape, name)) for name in longest_first)
        known = re.compile(rf"`?(?:{spellings})`?(?=\s*(?:[-+*/=,)]|$))")
        pieces, position = [], 0
        while position < len(constraints):
            name = self._name_at(known, constraints, position, argument)
            plain = None if name else _NUMBER_OR_OPERATOR.match(constraints, position)
            match = name or plain or _OPERAND.match(constraints, position)
            assert match is not None
            if plain:
                pieces.append(repr(float(plain[0])) if plain["number"] else plain[0])
            else:
                pieces.append(f" x{self.row(match[0].strip(), argument)} ")
            position = match.end()
        return "".join(pieces)
