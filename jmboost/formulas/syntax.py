"""Read the operators of a formula: which products of factors does its text stand for?

formulaic's parser does that. It misreads many names in backticks, so it only ever sees aliases for them.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Container, Hashable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from formulaic import Formula, SimpleFormula

from .._messages import ModelWarning, warn
from .expression import ALIAS, QUOTED, Expression, alias_for, is_respelled
from .term import Factor
from .wording import quote, shorten


class Products(NamedTuple):
    """The terms of a one-sided formula as they are written. The intercept is the product of no factors."""

    kept: list[tuple[Factor, ...]]
    subtracted: list[tuple[Factor, ...]]
    removals: Sequence[list[list[tuple[Factor, ...]]]] = ()  # of each sum: the terms after a minus, and the others


def read_products(text: object, role: str, columns: Container[Hashable]) -> Products:
    """``role`` names the formula in messages.

    formulaic forgets what is subtracted, but ``each('g*') - g7`` needs it. So the text is read once more with a
    plus for each minus, and what then is new was subtracted.
    """
    text = checked_text(text, role)
    kept, added = _parse(text, role, columns), _with_plus_for_minus(text)
    _warn_of_powers(text, role, columns)
    if added == text:
        return Products(kept, [])
    known = {frozenset(factors) for factors in kept}
    subtracted = [factors for factors in _parse(added, role, columns, text) if frozenset(factors) not in known]
    removals = []
    for summands in _sums(text):
        removed, present = (" + ".join(summand for sign, summand in summands if sign == wanted) for wanted in "-+")
        if removed:
            removals.append([list(filter(None, _parse(part, role, columns, text))) for part in (removed, present)])
    return Products(kept, subtracted, removals)


def _sums(text: str) -> Iterator[list[tuple[str, str]]]:
    """The summands with their signs: those of a formula, and then of each pair of brackets that groups terms."""
    bare, summands = outermost(text), []
    for match in re.finditer(r"([-+\s]*)((?:[:*/^][-+\s]*|[^-+])+)", bare):
        if summand := text[match.start(2) : match.end(2)].strip():
            summands.append(("-" if match[1].count("-") % 2 else "+", summand))
    yield summands
    for group in re.finditer(r"(?<![\w)\]])\((_*)\)", bare):
        yield from _sums(text[group.start(1) : group.end(1)])


def _warn_of_powers(text: str, role: str, columns: Container[Hashable]) -> None:
    """Between terms, x**2, x^2, x*x and x:x all cross x with itself, which gives x."""
    for summand in (summand for summands in _sums(text) for _, summand in summands):
        pieces = list(re.finditer(r"(\*\*|[:*/^]|^)([^:*/^]+)", outermost(summand)))
        operands = [summand[piece.start(2) : piece.end(2)].strip() for piece in pieces]
        for operator, base, right in zip([piece[1] for piece in pieces[1:]], operands, operands[1:], strict=False):
            if operator in ("**", "^") and right.strip("() ") != "1":
                power = right
            elif operator in ("*", ":") and operands.count(base) > 1:
                power = str(operands.count(base))
            else:
                continue
            if not base.isdigit() and len(list(filter(None, _parse(base, role, columns, text)))) == 1:
                warn(
                    f"In the {role} formula, {quote(summand)} holds no power: between terms, {operator} crosses "
                    f"{quote(base)} with itself, which leaves it as it is. Write I({shorten(base)}**{shorten(power)}).",
                    ModelWarning,
                )
                break


def checked_text(text: object, role: str) -> str:
    if not isinstance(text, str):
        raise ValueError(f"The {role} formula must be a string, not {type(text).__name__}.")
    if re.search(r"\bSurv\s*\(", _blank_quotes(text)):
        raise ValueError("Surv(...) is not used: name the columns with event_time='...' and event='...'.")
    return text


def read_code(text: str, role: str, columns: Container[Hashable]) -> Factor:
    """Python code as one factor, spelled as it would be between the operators of a formula."""
    aliases = _Aliases(columns)
    try:
        return aliases.restore(aliases.hide(f"{{{text}}}")[1:-1].strip(), "python"), "python"
    except SyntaxError as error:
        raise _syntax_error(text, role, error.msg, columns) from None


def outermost(text: str) -> str:
    """A text of the same length, with underscores for all that stands in quotes or between brackets."""
    characters, depth = [], 0
    for character in _blank_quotes(text):
        depth -= character in ")]}"
        characters.append("_" if depth > 0 else character)
        depth += character in "([{"
    return "".join(characters)


def _parse(text: str, role: str, columns: Container[Hashable], written: str = "") -> list[tuple[Factor, ...]]:
    """``written`` is the user's formula, if the text is derived from it."""
    aliases = _Aliases(columns)
    try:
        parsed = Formula(aliases.hide(text))
    except Exception as error:
        if "|" in _blank_quotes(text):
            raise _bar_error(text, role) from None
        cause = aliases.restore(str(error).partition("\n")[0], "lookup")
        raise _syntax_error(written or text, role, cause, columns, _advice(written or text, columns)) from None
    if hasattr(parsed, "lhs"):
        raise ValueError(f"The {role} formula has no left side; give only the terms, not {quote(text)}.")
    if not isinstance(parsed, SimpleFormula):
        raise _bar_error(text, role)
    products = []
    for term in parsed:
        factors = [(factor.expr, factor.eval_method.value) for factor in term.factors] if term.degree else []
        products.append(tuple(dict.fromkeys((aliases.restore(code, method), method) for code, method in factors)))
    return products


def _bar_error(text: str, role: str) -> ValueError:
    return ValueError(
        f"The {role} formula {quote(text)} has a '|'. Give random effects as re_formula='1 + time', and id='...'."
    )


def _advice(text: str, columns: Container[Hashable]) -> str:
    """What to write for R's dot, or for Python code that stands between terms; "" if there is neither."""
    if re.search(r"(?<![\w.)\]}])\.(?![\w.])", _outside_code(text)):
        return "a dot does not stand for the other columns. Name them, or match them with each(), as in each('gene_*')."
    for sign, summand in next(_sums(text)):
        code = text if sign == "-" and re.fullmatch(r"[\d.]+", summand) and summand != "1" else summand
        with suppress(SyntaxError):
            reads_a_column = any(name in columns for name in Expression.parse(code).read())
            if reads_a_column and not _is_formula(_with_plus_for_minus(code), columns):
                return f"arithmetic, comparisons and chains of methods must stand in I(), as in I({shorten(code)})."
    return ""


def _outside_code(text: str) -> str:
    """A text of the same length, with underscores for all that does not stand between terms."""
    return "".join("_" if in_code else each for each, in_code in zip(_blank_quotes(text), _is_code(text), strict=True))


def _is_formula(text: str, columns: Container[Hashable]) -> bool:
    try:
        Formula(_Aliases(columns).hide(text))
    except Exception:
        return False
    return True


def _syntax_error(text: str, role: str, cause: str, columns: Container[Hashable], advice: str = "") -> ValueError:
    message = f"The {role} formula {quote(text)} does not parse: {advice or shorten(cause, 250)}"
    for word in re.findall(r"\w+", _blank_quotes(text)):
        if keyword.iskeyword(word) and word in columns:
            advice = f"Inside a function, put a column named like a Python keyword in backticks: `{word}`."
            return ValueError(f"{message} {advice}")
    return ValueError(message)


def _blank_quotes(text: str) -> str:
    """A text of the same length, with underscores for its strings and its names in backticks."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _is_code(text: str) -> list[bool]:
    """For each character, whether it stands in the brackets of a function or in braces, and not between terms."""
    blanked, flags = _blank_quotes(text), []
    brackets: list[bool] = []  # for each open bracket, whether it holds code
    for position, character in enumerate(blanked):
        if character in "([{":
            follows_a_name = bool(re.match(r"[\w)\]]", blanked[position - 1 : position]))
            brackets.append(character != "(" or follows_a_name)
        elif character in ")]}" and brackets:
            brackets.pop()
        flags.append(any(brackets))
    return flags


def _with_plus_for_minus(text: str) -> str:
    """A formula with + in place of each - between terms."""
    if "-" not in text:
        return text
    return "".join("+" if bare == "-" else each for each, bare in zip(text, _outside_code(text), strict=True))


def _escape_brackets(string: str) -> str:
    """The same string literal without brackets or backticks, which formulaic counts even inside quotes."""
    return re.sub(r"\\.|[][(){}`]", lambda match: match[0] if len(match[0]) > 1 else f"\\x{ord(match[0]):x}", string)


class _Aliases:
    """Hides the names in one formula that would be misread, and restores them in its factors."""

    def __init__(self, columns: Container[Hashable]) -> None:
        self.columns = columns
        self.by_name: dict[str, str] = {}
        self.by_alias: dict[str, str] = {}

    def hide(self, formula: str) -> str:
        in_code = _is_code(formula)
        text = re.sub(rf"{QUOTED.pattern}|(\w+)", lambda match: self._hidden(match, in_code[match.start()]), formula)
        self.by_alias = {alias: name for name, alias in self.by_name.items()}
        return text

    def _hidden(self, match: re.Match[str], in_code: bool) -> str:
        """What stands in for a string, a name in backticks or a bare word."""
        string, name, word = match.groups()
        if string:
            has_prefix = match.string[match.start() - 1 : match.start()].isalpha()  # as in r'\d'
            return _escape_brackets(string) if in_code and not has_prefix else string
        if word:
            return alias_for(word, self.by_name) if word in self.columns and is_respelled(word) else word
        has_method = match.string.startswith(".", match.end())
        is_ordinary = re.fullmatch(r"[\w.]*[^\W\d][\w.]*", name) and not is_respelled(name)
        if is_ordinary and not in_code and not has_method:
            return match[0]  # between terms, `age` and age must remain one factor
        return f" {alias_for(name, self.by_name)}{'' if has_method else ' '}"

    def restore(self, factor: str, method: str) -> str:
        """A factor as its label spells it. A name that is in backticks once is so throughout the factor."""
        if method != "python":
            return ALIAS.sub(lambda match: self.by_alias.get(match[0], match[0]), factor)
        expression = Expression(ast.parse(factor, mode="eval").body, self.by_alias)
        used = set(ALIAS.findall(factor))
        for node in expression.values():
            if self.by_name.get(node.id) in used:
                node.id = self.by_name[node.id]
        return expression.text(expression.tree)
