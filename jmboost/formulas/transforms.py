"""The functions that formulas can call: formulaic's, some of them guarded or corrected, and ns() and ps().

The errors here are clauses, which follow "The term ... cannot be evaluated:".
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.materializers.types import FactorValues

from .._checks import check_count, finite_numbers
from .._messages import listing, warn
from .._types import FloatArray
from ..likelihood.hazard.splines import natural_splines, remainder, remainder_map
from .wording import quote

_MOST_DF = 50  # of ns() and ps()
_MOST_BASIS_COLUMNS = 100  # of any spline or polynomial

# The filters of the module warnings belong to all threads at once, so they cannot serve for this.
_warns_of_extrapolation = ContextVar("warns_of_extrapolation", default=True)


@contextmanager
def silent_extrapolation() -> Iterator[None]:
    """For evaluating a term on other values than the user's."""
    token = _warns_of_extrapolation.set(False)
    try:
        yield
    finally:
        _warns_of_extrapolation.reset(token)


class UnknownLevelsError(ValueError):
    """The arguments are values that are not among the levels given to C()."""


def values_outside(data: Any, levels: Iterable[object]) -> list[object]:
    """The distinct values that are neither levels nor missing. formulaic would code them as the reference level."""
    known = set(levels)
    values = pd.Series(data.__wrapped__ if isinstance(data, FactorValues) else data)
    return [value for value in values.dropna().unique() if value not in known]


def is_from_patsy(value: object) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] == "patsy"


class FactorColumn(pd.Series):  # type: ignore[misc]
    """A factor inside a formula. It is categorical, to keep its levels, but recoding it to numbers gives numbers.

    pandas would keep ``stage.map(scores)`` categorical whenever no two stages have the same score.
    """

    categorical: pd.Series | None = None  # of recoded numbers, the form that C() takes: in the order of the levels

    @property
    def _constructor(self) -> type[FactorColumn]:
        return FactorColumn

    def map(self, *args: Any, **kwargs: Any) -> Any:
        return _as_numbers(super().map(*args, **kwargs))

    def apply(self, *args: Any, **kwargs: Any) -> Any:
        return _as_numbers(super().apply(*args, **kwargs))

    def fillna(self, value: Any = None, *args: Any, **kwargs: Any) -> Any:
        """The value may be a new level, as in ``stage.fillna('unknown')``."""
        is_factor = isinstance(self.dtype, pd.CategoricalDtype)
        if is_factor and np.isscalar(value) and value not in self.cat.categories:
            return FactorColumn(self.cat.add_categories([value])).fillna(value, *args, **kwargs)
        return super().fillna(value, *args, **kwargs)

    def replace(self, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(self.dtype, pd.CategoricalDtype):
            return super().replace(*args, **kwargs)
        levels = list(self.cat.categories)
        # With one more object among them pandas 2 keeps the dtype, and so does not warn that it changes it.
        replaced = pd.Series([*levels, object()], dtype=object).replace(*args, **kwargs)
        return self.map(dict(zip(levels, replaced.iloc[:-1], strict=True)))


def _as_numbers(recoded: Any) -> Any:
    if not isinstance(getattr(recoded, "dtype", None), pd.CategoricalDtype):
        return recoded
    if not pd.api.types.is_numeric_dtype(recoded.cat.categories.infer_objects()):
        return recoded
    numbers = FactorColumn(recoded.astype(object).infer_objects())
    object.__setattr__(numbers, "categorical", pd.Series(recoded))
    return numbers


def _categorical(data: Any, *args: Any, **kwargs: Any) -> Any:
    """C(), with whole numbers as levels 1, 2, ... however the column stores them."""
    if any(map(is_from_patsy, (*args, kwargs.get("contrasts")))):
        raise ValueError(
            "its contrasts are patsy's. Write them out in the formula, as in C(x, Treatment('a')) or C(x, Sum)"
        )
    if isinstance(data, FactorColumn) and data.categorical is not None:
        data = data.categorical
    data = pd.Series(data) if isinstance(data, (np.ndarray, FactorColumn)) else data
    if getattr(data, "dtype", None) == np.float64 and (np.abs(data) < 2**53).all() and (data % 1 == 0).all():
        data = data.astype(np.int64)
    if kwargs.get("levels") is not None and (unknown := values_outside(data, kwargs["levels"])):
        raise UnknownLevelsError(*unknown)
    return transforms.C(data, *args, **kwargs)


def _numeric(x: Any, function: str) -> FloatArray:
    if not pd.api.types.is_numeric_dtype(getattr(x, "dtype", None)) or np.ndim(x) != 1:
        raise ValueError(f"{function}() needs a numeric variable")
    return np.asarray(x, dtype=float)


def _check_basis_size(function: str, df: Any, knots: Any = None, added: Any = 0) -> None:
    """Refuse a huge basis before it is computed. It has ``df`` columns, or ``added`` more than its inner knots."""
    size = max(df or 0, (0 if knots is None else np.size(knots)) + added)
    if size > _MOST_BASIS_COLUMNS:
        raise ValueError(
            f"{function}() would have {size} columns, and the limit is {_MOST_BASIS_COLUMNS}. Ask for fewer, or write "
            "ps(), whose smoothness is chosen from the data"
        )


def _numbered(columns: FloatArray) -> Any:
    """The columns of a basis (rows, p), labelled from 1."""
    return FactorValues(dict(enumerate(columns.T, 1)), kind="numerical", spans_intercept=False)


@transforms.stateful_transform
def ps(x: Any, df: int = 10, _state: Any = None) -> Any:
    """The smooth remainder of a P-spline on equally spaced knots: ``df`` columns beside the linear one."""
    x = _numeric(x, "ps")
    if not _state:
        size = check_count("df", df, 2, _MOST_DF)
        low, high = x.min(), x.max()
        _state["knots"] = np.linspace(low, high if high > low else low + 1, size)
        # With fewer than three values a straight line already fits them all.
        curved = len(np.unique(x)) > 2
        _state["mapping"] = remainder_map(_state["knots"], x) if curved else np.zeros((size + 2, size))
    return _numbered(remainder(x, _state["knots"], _state["mapping"]))


@transforms.stateful_transform
def ns(x: Any, df: int | None = None, knots: Any = None, bounds: Any = None, _state: Any = None) -> Any:
    """A natural cubic spline without an intercept: ``df`` columns, by default 3, or one more than the inner knots."""
    x = _numeric(x, "ns")
    if not _state:
        _check_basis_size("ns", None, knots, 1)
        _state["knots"] = _natural_knots(x[np.isfinite(x)], df, knots, bounds).tolist()
    return _numbered(natural_splines(x, np.array(_state["knots"])))


def _natural_knots(x: FloatArray, df: int | None, knots: Any, bounds: Any) -> FloatArray:
    """The lower bound, the inner knots and the upper bound."""
    if bounds is None and len(np.unique(x)) < 2:
        raise ValueError("ns() needs a variable with at least two finite values")
    ends = np.array([x.min(), x.max()]) if bounds is None else finite_numbers(bounds, "bounds")
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"bounds must be a lower and a higher number, not {listing(ends)}")
    if knots is None:
        return _quantile_knots(x, 3 if df is None else check_count("df", df, 1, _MOST_DF), *ends)
    inner = np.sort(finite_numbers(knots, "knots")) if np.size(knots) else np.empty(0)
    if df is not None and df != len(inner) + 1:
        raise ValueError(f"these knots give df={len(inner) + 1}, not {df}. Give either df or knots")
    every = np.concatenate([ends[:1], inner, ends[1:]])
    if (np.diff(every) <= 0).any():
        raise ValueError(
            f"the knots {listing(inner)} must differ and lie strictly between the bounds {ends[0]:g} and {ends[1]:g}. "
            "Move them, or give bounds=(lower, upper)"
        )
    return every


def _quantile_knots(x: FloatArray, df: int, lower: float, upper: float) -> FloatArray:
    """Knots at quantiles of the values, or of the distinct values if ties would make two knots coincide."""
    inside = x[(x >= lower) & (x <= upper)]
    distinct = np.union1d(inside, [lower, upper])
    if len(distinct) <= df or not len(inside):
        raise ValueError(
            f"df={df} needs {df + 1} distinct values, but there are {len(np.unique(inside))} within the bounds. "
            "Lower df"
        )
    levels = np.arange(1, df) / df
    knots = np.concatenate([[lower], np.quantile(inside, levels), [upper]])
    if (np.diff(knots) <= 1e-9 * (upper - lower)).any():
        knots[1:-1] = np.quantile(distinct, levels)
    return knots


def _b_spline(time: str) -> Callable[..., Any]:
    @transforms.stateful_transform
    def bs(
        x: Any, df: Any = None, knots: Any = None, degree: Any = 3, *args: Any, _state: Any = None, **kwargs: Any
    ) -> Any:
        """bs(), continued beyond its bounds: the hazard needs it past the last visit."""
        is_learned = "knots" in _state
        if is_learned and "extrapolation" not in kwargs and getattr(x, "name", time) != time:
            outside = np.count_nonzero((x < _state["lower_bound"]) | (x > _state["upper_bound"]))
            if outside and _warns_of_extrapolation.get():
                name = quote(str(x.name))
                warn(f"{outside} values of {name} lie outside the range of its spline, which is extrapolated.")
        # formulaic takes knots in any order and place, and then returns columns that are no B-splines.
        knots = None if knots is None else sorted(knots)
        if not is_learned:
            _check_basis_size("bs", df, knots, degree)
        kwargs.setdefault("extrapolation", "extend")
        basis = transforms.basis_spline(x, df, knots, degree, *args, _state=_state, **kwargs)
        if not is_learned and (np.diff(_state["knots"]) < 0).any():
            raise ValueError(
                f"its knots must lie between the bounds {_state['lower_bound']:g} and {_state['upper_bound']:g}. "
                "Move them, or give lower_bound= and upper_bound="
            )
        return basis

    return bs  # type: ignore[no-any-return]


@transforms.stateful_transform
def _cubic_regression_spline(
    x: Any, df: Any = None, knots: Any = None, *args: Any, _state: Any = None, **kwargs: Any
) -> Any:
    """cr() and cs(), which formulaic cannot compute without an inner knot."""
    if "knots" not in _state:
        _check_basis_size("cr", df, knots, 2)
    try:
        return transforms.natural_cubic_spline(x, df, knots, *args, _state=_state, **kwargs)
    except ValueError:
        if len(_state.get("knots", ())) != 2:
            raise
    raise ValueError(
        "cr() and cs() count the constant in df, so this one is a straight line. For a curve write ns() in its "
        "place, with df=2 or more"
    )


@transforms.stateful_transform
def _cyclic_spline(x: Any, df: Any = None, knots: Any = None, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
    """cc(), whose columns in formulaic are not smooth on fewer than three pieces."""
    is_learned = "knots" in _state
    if not is_learned:
        _check_basis_size("cc", df, knots, 1)
    basis = transforms.cyclic_cubic_spline(x, df, knots, *args, _state=_state, **kwargs)
    if not is_learned and len(_state["knots"]) < 4:
        raise ValueError("cc() needs two inner knots or more. Give it df=2 or more with constraints='center'")
    return basis


@transforms.stateful_transform
def _polynomial(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """poly(), which in formulaic scales rounding error up to a column if x has too few values."""
    if not _state:
        _check_basis_size("poly", degree)
    if not _state and not raw and (count := len(np.unique(x))) <= check_count("degree", degree, 1):
        raise ValueError(f"degree {degree} needs {degree + 1} distinct values, but there are {count}. Lower the degree")
    return transforms.poly(x, degree, raw, _state=_state)


@transforms.stateful_transform
def _power_of_ten(x: Any, _state: Any = None) -> Any:
    """10 ** x. formulaic's exp10() is x ** 10; a model saved with that one lacks this state, and so is refused."""
    _state["base"] = 10
    return np.power(10.0, x)


def _hashed(data: Any, *args: Any, **kwargs: Any) -> Any:
    if "hash_func" in kwargs:
        raise ValueError("formulaic ignores hash_func. Leave it out, or compute the column first")
    return transforms.hashed(data, *args, **kwargs)


def _lag(*args: Any, **kwargs: Any) -> NoReturn:
    raise ValueError(
        "lag() depends on other rows, and would pass values from one subject to the next. Compute the column "
        "first, as with data.groupby(id)[x].shift()"
    )


@lru_cache(maxsize=32)
def for_formulas(time: str) -> dict[str, Any]:
    """The functions of a model whose time column is ``time``, by name."""
    return {
        **transforms.TRANSFORMS,
        "C": _categorical,
        "bs": _b_spline(time),
        "cc": _cyclic_spline,
        "cr": _cubic_regression_spline,
        "cs": _cubic_regression_spline,
        "exp10": _power_of_ten,
        "hashed": _hashed,
        "lag": _lag,
        "ns": ns,
        "poly": _polynomial,
        "ps": ps,
    }
