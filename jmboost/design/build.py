"""Build a model's design from its formulas and its training table."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import TableLike
from ..formulas.parser import Parser
from ..formulas.term import variables_of
from ..formulas.wording import quote, refuse_unknown
from ..likelihood.hazard.time_rule import TimeRule
from ..tables.cleaning import read_table
from ..tables.ranges import ranges_of
from ..tables.source import Needs, Source
from ..tables.table import Schema, Table
from .arguments import Arguments
from .baselines import choose_baselines, strata_seen
from .breakpoints import has_own_clock
from .encoding import Design, Encoding
from .imputation import Imputation, fillable_columns, subject_level_factors
from .learning import learn_model
from .limits import check_counts, check_identified, check_memory
from .parsing import ParsedModel, parse_model
from .sparse_columns import without_empty_terms
from .specification import Context
from .term_checks import check_factor_order, check_times
from .time_quadrature import choose_rule
from .usable_markers import question_conditions, usable_markers


def build_design(
    arguments: Arguments, data: TableLike, survival_data: TableLike | None, namespace: Mapping[str, Any]
) -> Design:
    """``namespace`` holds the caller's functions and constants, which formulas may use."""
    schema = arguments.schema()
    source = Source(data, survival_data, schema.id)
    if schema.time not in source.frames[0].columns:
        refuse_unknown(schema.time, source.frames[0].columns, "time=")

    parser = Parser(source.columns, namespace, len(source.frames[0]))
    model = parse_model(arguments, schema, parser)
    context = Context(parser.context)

    needs, imputes = model.needs(schema.time), schema.missing == "impute"
    if imputes:
        needs = replace(needs, fillable=fillable_columns(model.right_terms, model.markers))
    table, schema = read_table(source, schema, needs, training=True)
    _check_events(table, schema)
    model, table = usable_markers(model, table, schema, context)
    model = learn_model(without_empty_terms(model, table) if imputes else model, table, schema, context)

    encoding = _encoding(arguments, model, table, schema, context)
    check_counts(encoding)
    if imputes:
        encoding = replace(encoding, imputation=_imputation(model, needs, table, schema, context))
        table = encoding.filled(table)
    check_factor_order(encoding, table, source)
    question_conditions(encoding, table)
    check_times(encoding, table)
    encoding = replace(encoding, rule=choose_rule(encoding, table))
    check_memory(encoding, table)
    encoding = _with_ranges(encoding, table)

    design = Design(encoding.with_probes_on(table), table, encoding.arrays(table))
    check_identified(design)
    return design


def _with_ranges(encoding: Encoding, table: Table) -> Encoding:
    """A column that only ``I(year > switch)`` or the like reads gets none: any late time may stand for "never"."""
    schema = encoding.schema
    numeric = set(variables_of(term for term in encoding.terms if not has_own_clock(term, schema.time)))
    numeric -= {*schema.levels, *schema.booleans, schema.id}
    blocks = table.by_subject, table.intervals.columns, table.by_visit, table.marker
    ranges = {name: found for block in blocks for name, found in ranges_of(block) if name in numeric}
    return replace(encoding, schema=replace(schema, ranges=ranges))


def _check_events(table: Table, schema: Schema) -> None:
    for cause, event in enumerate(schema.events):
        if not (table.events.cause == cause + 1).any():
            if schema.transitions:
                raise ValueError(
                    f"The transition {quote(schema.causes[cause])} has no events: none of the {len(table.ids)} "
                    "subjects makes it. Take it out of transitions=, or check the spelling of its states."
                )
            what = f"The cause {quote(schema.causes[cause])} has" if schema.causes else "The data have"
            raise ValueError(f"{what} no events: {quote(event)} holds for none of the {len(table.ids)} subjects.")


def _imputation(model: ParsedModel, needs: Needs, table: Table, schema: Schema, context: Context) -> Imputation | None:
    """The rule for the gaps of a learned model; None if it has no subject-level covariate."""
    constant = set(table.by_subject.names)
    # The table holds a stand-in for these where a subject lacks them, and was never measured for their markers.
    unreliable = set(needs.either) - needs.may_have_gaps(constant)

    def can_serve(variables: Collection[str]) -> bool:
        return constant.issuperset(variables) and not unreliable.issuperset(variables)

    factors = subject_level_factors(model.right_terms, can_serve, table, schema, context)
    return Imputation.learn(factors, table, schema, context) if factors else None


def _encoding(arguments: Arguments, model: ParsedModel, table: Table, schema: Schema, context: Context) -> Encoding:
    """The encoding of a learned model, with the simplest time rule: the right one is chosen from its terms."""
    baseline = choose_baselines(arguments, schema, table)
    return Encoding(
        schema=schema,
        markers=model.markers,
        by_marker=model.by_marker,
        survival_by_cause=model.survival_by_cause,
        candidates=tuple(term.name for term in model.candidates),
        baseline=baseline,
        strata=strata_seen(table, schema),
        rule=TimeRule(breaks=np.empty(0), size=1, graded=False, horizon=baseline.horizon),
        context=context,
        re_structure=arguments.re_structure,
        frailty=arguments.frailty_reference(schema),
        entry_correction=bool(arguments.entry_correction),
    )
