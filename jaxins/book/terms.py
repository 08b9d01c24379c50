"""Read each policy's terms from its columns. A bad entry marks its own row."""

import dataclasses

import numpy as np
import polars as pl

from jaxins.bases.basis import lives_of
from jaxins.book.options import Options
from jaxins.book.products import maturity_benefits
from jaxins.book.rated import with_rates
from jaxins.book.schedules import with_multiples
from jaxins.engine.rows import Pattern, Rows
from jaxins.errors import InputError
from jaxins.fields.audit import Audit
from jaxins.fields.codes import FREQUENCIES, payments_a_year
from jaxins.fields.names import plain_name
from jaxins.fields.policies import Policies
from jaxins.model.checks import NON_NEGATIVE, POSITIVE, Rule
from jaxins.pricing.contract import (
    AMOUNTS,
    BY_YEAR,
    INFLATION,
    MARGIN,
    NEEDS_DUE_DATES,
    TERM,
    TIMINGS,
    Contract,
)
from jaxins.pricing.timing import Timing
from jaxins.runtime.packing import is_constant, kinds_of

_RULES = {
    "term": TERM,
    "premium_term": TERM,
    "initial_expense": NON_NEGATIVE,
    "claim_expense": NON_NEGATIVE,
    "profit_margin": MARGIN,
}


def read_rows(
    policies: Policies, default: Contract, options: Options, duration: np.ndarray, renews: bool
) -> Rows:
    """`default` gives the contract terms for which a row has no entry.

    A lapse table is taken to allow for a rate table's changes of premium, unless the basis
    `renews`.
    """
    counts = policies.numbers("policy_count", NON_NEGATIVE, absent=1.0)
    lives, sums = lives_of(policies), policies.numbers("sum_insured", POSITIVE)
    terms, patterns = {}, {}
    for name in BY_YEAR:
        table, row = _by_year(policies, name, np.atleast_1d(getattr(default, name)))
        if table.shape[1] > 1:
            terms[name], patterns[name] = np.broadcast_to(1.0, len(sums)), Pattern(table, row)
        else:
            terms[name] = table[row, 0] if len(table) > 1 else np.broadcast_to(table[0], len(row))
    for name, rule in _RULES.items():
        otherwise = np.inf if getattr(default, name) is None else float(getattr(default, name))
        terms[name] = policies.numbers(name, rule, absent=otherwise, blank=otherwise)
    terms["maturity_benefit"] = maturity_benefits(
        policies, terms, sums, float(default.maturity_benefit)
    )

    def per_unit(amounts: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # Bad sums insured are already marked.
            return (
                amounts if is_constant(amounts) and not np.any(amounts[:1] > 0) else amounts / sums
            )

    premium = per_unit(policies.numbers("premium", NON_NEGATIVE, blank=np.nan))
    reference = per_unit(policies.numbers("reference_premium", POSITIVE, blank=np.nan))
    terms |= {name: per_unit(terms[name]) for name in AMOUNTS}
    timing = _timing(policies, default)
    rows = Rows(lives, sums, counts, premium, reference, duration, timing, terms, patterns)
    return with_rates(rows, policies, options, renews)


def with_rate_tables(
    contract: Contract,
    issue_age: float,
    classes: dict[str, str],
    premium: float | None,
    options: Options,
    renews: bool,
) -> tuple[Contract, float | None]:
    """One policy's contract and premium, with what the rate tables give it."""
    if missing := [column for column in options.class_columns if column not in classes]:
        raise InputError(f"the rate tables need the policy's class: {', '.join(missing)}")
    amount = float(contract.sum_insured)
    given = classes | {"issue_age": issue_age, "sum_insured": amount, "premium": premium}
    policy = Policies({name: pl.Series([x]) for name, x in given.items()})
    rows = read_rows(policy, contract, options, np.zeros(1), renews)
    if options.scale is not None:
        rows = with_multiples(rows, options.scale.multiples(policy, rows))
    if policy.problems:
        raise InputError(policy.problems[0])
    audit = Audit()
    audit.add(policy.findings, policy.sound)
    audit.warn()
    by_year = {
        name: rows.terms[name][0] * table[row[0]] * (amount if name in AMOUNTS else 1)
        for name, (table, row) in rows.patterns.items()
    }
    rate = float(rows.premium_rate[0])
    return dataclasses.replace(contract, **by_year), None if np.isnan(rate) else amount * rate


def _timing(policies: Policies, default: Contract) -> Timing:
    points = []
    for name, choices in TIMINGS.items():
        points.append(np.broadcast_to(choices[getattr(default, name)], len(policies)))
        if name in policies.columns:
            words, known = _words(policies.columns[name]), choices | {"": points[-1][:1].sum()}
            points[-1] = words.replace_strict(
                known, default=np.nan, return_dtype=pl.Float64
            ).to_numpy()
            policies.reject(np.isnan(points[-1]), f"{name} must be one of {', '.join(choices)}")
    otherwise = float(default.expense_inflation or 0)
    inflation = policies.numbers("expense_inflation", INFLATION, otherwise, otherwise)
    frequency, (lapse, claim) = _frequencies(policies, default.frequency), points
    policies.reject((frequency == 0) & ((lapse > 0) | (claim < 1)), NEEDS_DUE_DATES)
    return Timing(frequency, lapse, claim, inflation if inflation.any() else None)


def _by_year(policies: Policies, name: str, default: np.ndarray) -> Pattern:
    """From numbers, lists, or text such as "0; 250; 600"."""
    given = policies.columns.get(name)
    if given is None or not given.count():
        return Pattern(default[None], np.broadcast_to(0, len(policies)))
    if given.dtype.is_numeric():
        values = policies.numbers(name, NON_NEGATIVE, blank=np.nan)[:, None]
        first, row = kinds_of(values[:, 0]) if len(default) > 1 else (np.arange(len(values)),) * 2
        return Pattern(np.where(np.isnan(values[first]), default, values[first]), row)
    first, row = kinds_of(given)
    if (lists := given.gather(first)).dtype.is_nested():
        lists = lists.cast(pl.List(lists.dtype.inner))  # type: ignore[attr-defined]
    else:
        text = lists.cast(pl.String).str.strip_chars().replace("", None).str.strip_chars("[]")
        lists = text.str.replace_all("|", ";", literal=True).str.split(";")
    lengths = lists.list.len().fill_null(0).to_numpy().astype(int)
    entries = lists.filter(lengths > 0).explode()
    entries = entries.str.strip_chars() if entries.dtype == pl.String else entries
    numbers = np.append(default, entries.cast(pl.Float64, strict=False).to_numpy())
    starts = np.where(lengths > 0, len(default) + np.cumsum(lengths) - lengths, 0)
    lengths = np.where(lengths > 0, lengths, len(default))
    table = numbers[starts[:, None] + np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)]

    def problem(row: int) -> str:
        shown = ";".join(map(str, given[row])) if given.dtype.is_nested() else given[row]
        return f"{name} must be numbers from 0 up, joined by ';', but is {shown!r}"

    policies.reject(~NON_NEGATIVE.holds(table).all(axis=1)[row], problem)
    return Pattern(table, row)


def _words(column: pl.Series) -> pl.Series:
    text = column.cast(pl.String).fill_null("")
    return text.replace({entry: plain_name(entry) for entry in text.unique()})


def _frequencies(policies: Policies, default: int | None) -> np.ndarray:
    if "frequency" not in policies.columns:
        return np.broadcast_to(default or 0, len(policies))
    given = payments_a_year(policies.columns["frequency"])
    rule = Rule(
        f"payments a year, or one of {', '.join(FREQUENCIES)}", lambda x: np.isin(x, np.arange(367))
    )
    counts = Policies({"frequency": given}, policies.problems).numbers(
        "frequency", rule, blank=default or 0
    )
    return np.where(rule.holds(counts), counts, 0).astype(int)
