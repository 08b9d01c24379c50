"""A portfolio's columns as the arrays that the engine takes. A bad entry marks its own row."""

from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from jaxins.bases.assumptions import Lives
from jaxins.bases.basis import lives_of
from jaxins.bases.columns import FREQUENCIES, PRODUCTS, plain_name
from jaxins.bases.policies import Policies
from jaxins.engine.blocks import is_constant, kinds_of
from jaxins.model.checks import NON_NEGATIVE, POSITIVE, Rule, arrays_of
from jaxins.pricing.case import DURATION
from jaxins.pricing.contract import AMOUNTS, BY_YEAR, MARGIN, TERM, Contract

_RULES = {
    "term": TERM,
    "premium_term": TERM,
    "initial_expense": NON_NEGATIVE,
    "claim_expense": NON_NEGATIVE,
    "profit_margin": MARGIN,
}


class Pattern(NamedTuple):
    """A term that varies by policy year. Each policy has a row of the table, and many share one."""

    table: Any
    row: Any


class Rows(NamedTuple):
    """Policies as columns. Amounts and premiums are per unit of sum insured."""

    lives: Lives
    sum_insured: Any
    count: Any  # type: ignore[assignment]
    premium_rate: Any  # NaN where there is none, as is
    reference_rate: Any
    duration: Any
    frequency: Any  # 0 is continuous.
    terms: dict[str, Any]  # The other arguments of `Contract`, times
    patterns: dict[str, Any]  # these, for those that vary by year.

    @property
    def relative_price(self) -> Any:
        """Only a premium of nothing can lack a reference, and then any will do."""
        return self.premium_rate / arrays_of(self).where(
            self.reference_rate > 0, self.reference_rate, 1
        )

    @property
    def is_level_whole_life(self) -> np.ndarray:
        """Which policies are the same in every year, and are valued at issue."""
        level = np.isinf(self.terms["term"]) & np.isinf(self.terms["premium_term"])
        for table, row in self.patterns.values():
            level &= np.all(table == table[:, :1], axis=1)[row]
        return level & (self.duration == 0)


def select(columns: Any, rows: Any) -> Any:
    """Some rows of a tree of columns, by a mask or by numbers. Constant columns stay broadcast."""
    if getattr(rows, "dtype", None) == np.dtype(bool):
        if rows.all():
            return columns
        rows = np.flatnonzero(rows)

    def cut(column: Any) -> Any:
        if isinstance(column, Pattern):
            return Pattern(column.table, cut(column.row))
        if is_constant(column) and isinstance(rows, np.ndarray):
            return np.broadcast_to(column[0], (*rows.shape, *column.shape[1:]))
        return column[rows]

    return jax.tree.map(cut, columns, is_leaf=lambda node: isinstance(node, Pattern))


def spelt_out(rows: Rows) -> Rows:
    """With each policy's own row of years in place of a `Pattern`, as compiled code takes them."""
    return rows._replace(patterns={name: x.table[x.row] for name, x in rows.patterns.items()})


def read_rows(policies: Policies, default: Contract) -> Rows:
    """`default` gives the contract terms for which a row has no entry."""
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
    terms["maturity_benefit"] = _maturity_benefits(policies, terms, sums, default)

    def per_unit(amounts: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # Bad sums insured are already marked.
            return (
                amounts if is_constant(amounts) and not np.any(amounts[:1] > 0) else amounts / sums
            )

    premium = per_unit(policies.numbers("premium", NON_NEGATIVE, blank=np.nan))
    reference = per_unit(policies.numbers("reference_premium", POSITIVE, blank=np.nan))
    duration = policies.numbers("duration", DURATION, absent=0.0, blank=0.0)
    if "duration" in policies.columns:
        duration = np.where(np.isnan(premium), 0.0, duration)
        policies.reject(duration >= terms["term"], "duration must be below the term")
    terms |= {name: per_unit(terms[name]) for name in AMOUNTS}
    frequency = _frequencies(policies, default.frequency)
    return Rows(lives, sums, counts, premium, reference, duration, frequency, terms, patterns)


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


def names_products(column: pl.Series) -> bool:
    """Whether a `product` column uses this library's names, rather than a company's own codes."""
    return bool(_words(column.unique()).is_in(PRODUCTS).any())


def _maturity_benefits(
    policies: Policies, terms: dict[str, np.ndarray], sums: np.ndarray, default: Contract
) -> np.ndarray:
    """An endowment pays its sum insured unless told otherwise. Products must fit their terms."""
    if (
        not {"product", "maturity_benefit"} & policies.columns.keys()
        and default.maturity_benefit == 0
    ):
        return np.broadcast_to(0.0, len(policies))
    has_term, limited = np.isfinite(terms["term"]), np.isfinite(terms["premium_term"])
    given = policies.numbers("maturity_benefit", NON_NEGATIVE, blank=np.nan)
    otherwise = np.where(has_term, float(default.maturity_benefit), 0.0)
    policies.reject(~has_term & (given > 0), "a maturity_benefit needs a term")
    if "product" in policies.columns and names_products(policies.columns["product"]):
        products = _words(policies.columns["product"])
        fits = {
            "": (True, ""),
            "whole_life": (~has_term, "no term"),
            "limited_pay": (~has_term & limited, "a premium_term, and no term"),
            "term": (has_term & ~(given > 0), "a term, and no maturity_benefit"),
            "endowment": (has_term, "a term"),
        }
        named = {product: (products == product).to_numpy() for product in fits}
        policies.reject(
            ~np.any([*named.values()], axis=0),
            lambda row: (
                f"product must be one of {', '.join(PRODUCTS)}, but is {products[int(row)]!r}"
            ),
        )
        for product, (fit, needs) in fits.items():
            policies.reject(named[product] & np.logical_not(fit), f"{product} needs {needs}")
        otherwise = np.select([named["endowment"], named["term"]], [sums, 0.0], otherwise)
    return np.where(np.isnan(given), otherwise, given)


def _frequencies(policies: Policies, default: int | None) -> np.ndarray:
    if "frequency" not in policies.columns:
        return np.broadcast_to(default or 0, len(policies))
    given = policies.columns["frequency"]
    if not given.dtype.is_numeric():
        text = given.cast(pl.String)
        named = {
            entry: FREQUENCIES[plain_name(entry)]
            for entry in text.unique()
            if plain_name(entry) in FREQUENCIES
        }
        given = text.replace({entry: str(count or 0) for entry, count in named.items()})
    rule = Rule(
        f"payments a year, or one of {', '.join(FREQUENCIES)}", lambda x: np.isin(x, np.arange(367))
    )
    counts = Policies({"frequency": given}, policies.problems).numbers(
        "frequency", rule, blank=default or 0
    )
    return np.where(rule.holds(counts), counts, 0).astype(int)
