"""The Python code inside a formula, in which a column of any name may stand in backticks."""

from __future__ import annotations

import ast
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Group 1 is a string with its quotes, group 2 a name without its backticks.
QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
ALIAS = re.compile(r"_quoted_\d+_")
_MODULES = ("np", "contr")  # before a dot these are formulaic's, even beside a column of the same name
_ELEMENTWISE_NODES = (ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Attribute)


def alias_for(name: str, aliases: dict[str, str]) -> str:
    """The identifier that stands for a name. ``aliases`` maps names to identifiers, and gains a new one."""
    return aliases.setdefault(name, f"_quoted_{len(aliases)}_")


def with_aliases(text: str) -> tuple[str, dict[str, str]]:
    """The code with an identifier for each name in backticks, and the name for each of those."""
    aliases: dict[str, str] = {}
    code = QUOTED.sub(lambda match: match[1] or f" {alias_for(match[2], aliases)} ", text)
    return code.strip(), {alias: name for name, alias in aliases.items()}


def is_respelled(name: str) -> bool:
    """Whether Python reads a name as another: it takes the micro sign in µg for a Greek letter."""
    return unicodedata.normalize("NFKC", name) != name


@dataclass(frozen=True)
class Expression:
    """A syntax tree, with the column's name for each alias in it."""

    tree: ast.expr
    quoted: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> Expression:
        code, quoted = with_aliases(text)
        return cls(ast.parse(code, mode="eval").body, quoted)

    @cached_property
    def nodes(self) -> list[ast.AST]:
        return list(ast.walk(self.tree))

    def name(self, node: ast.Name) -> str:
        return self.quoted.get(node.id, node.id)

    def text(self, node: ast.expr) -> str:
        """A part of the tree as code, with its backticks."""
        return ALIAS.sub(lambda match: f"`{self.quoted[match[0]]}`", ast.unparse(node))

    def calls(self) -> list[ast.Call]:
        return [node for node in self.nodes if isinstance(node, ast.Call)]

    def is_call_of(self, function: str) -> bool:
        return isinstance(self.tree, ast.Call) and ast.unparse(self.tree.func) == function

    def bound_names(self) -> set[str]:
        """The names that a lambda or a comprehension defines."""
        stored = {node.id for node in self.nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        return stored | {node.arg for node in self.nodes if isinstance(node, ast.arg)}

    def modules(self) -> list[ast.Name]:
        owners = [node.value for node in self.nodes if isinstance(node, ast.Attribute)]
        return [owner for owner in owners if isinstance(owner, ast.Name) and owner.id in _MODULES]

    def values(self) -> list[ast.Name]:
        """The names that can be columns: all but the functions, the modules and the bound names."""
        others = [*(call.func for call in self.calls()), *self.modules()]
        bound = self.bound_names()
        names = [node for node in self.nodes if isinstance(node, ast.Name)]
        return [node for node in names if node not in others and node.id not in bound]

    def read(self) -> list[str]:
        """The names of those values, and of the columns in Q('...')."""
        arguments = [call.args[0] for call in self.calls() if ast.unparse(call.func) == "Q" and call.args]
        in_q = [str(argument.value) for argument in arguments if isinstance(argument, ast.Constant)]
        return [self.name(node) for node in self.values()] + in_q

    def is_elementwise(self) -> bool:
        """Whether the code is only arithmetic, comparisons, I() and NumPy's elementwise functions, as np.log(x) is."""
        functions = [ast.unparse(call.func) for call in self.calls()]
        of_numpy = [getattr(np, name[3:], None) if name[:3] == "np." else None for name in functions if name != "I"]
        nodes = [node for node in self.nodes if isinstance(node, (ast.expr, ast.MatMult))]
        return (
            all(isinstance(function, np.ufunc) and function.signature is None for function in of_numpy)
            and all(isinstance(node, _ELEMENTWISE_NODES) for node in nodes)
            and sum(isinstance(node, ast.Attribute) for node in nodes) == len(of_numpy)
        )

    def has_text(self) -> bool:
        """Whether the code holds a string other than a name in Q('...'), as ``edema == 'yes'`` does."""
        strings = [node for node in self.nodes if isinstance(node, ast.Constant) and type(node.value) is str]
        return len(strings) > self.called().count("Q")

    def called(self) -> list[str]:
        return [call.func.id for call in self.calls() if isinstance(call.func, ast.Name)]


def names_in(text: str) -> tuple[list[str], list[str]]:
    """The names that an expression reads, modules among them, and those that it calls."""
    expression = Expression.parse(text)
    return [node.id for node in expression.modules()] + expression.read(), expression.called()


def comparisons(text: str) -> list[tuple[str, object]]:
    """The pairs (name, constant) that an expression compares, as in ``status in [1, 2]``."""
    expression = Expression.parse(text)
    pairs: list[tuple[str, object]] = []
    for comparison in (node for node in expression.nodes if isinstance(node, ast.Compare)):
        sides = [comparison.left, *comparison.comparators]
        constants = [node.value for side in sides for node in ast.walk(side) if isinstance(node, ast.Constant)]
        names = [expression.name(side) for side in sides if isinstance(side, ast.Name)]
        pairs += [(name, value) for name in names for value in constants]
    return pairs
