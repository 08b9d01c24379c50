"""A portfolio's columns as the arrays that pricing needs. A bad entry marks its own row."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxins.model.checks import NON_NEGATIVE, POSITIVE, Rule
from jaxins.portfolio.columns import FREQUENCIES, PRODUCTS, plain_name
from jaxins.portfolio.policies import Policies
from jaxins.pricing.case import DURATION
from jaxins.pricing.contract import BY_YEAR, MARGIN, TERM, Contract

_RULES = {
    "term": TERM,
    "premium_term": TERM,
    "initial_expense": NON_NEGATIVE,
    "claim_expense": NON_NEGATIVE,
    "profit_margin": MARGIN,
}
_AMOUNTS = (
    "maturity_benefit",
    "initial_expense",
    "claim_expense",
    "policy_expense",
    "surrender_values",
)


class Rows(NamedTuple):
    """What makes one policy's price differ from another's. Amounts are per unit of sum insured."""

    age: Any
    multiplier: Any
    premium_rate: Any  # NaN where there is none, as is
    reference_rate: Any
    duration: Any
    terms: dict[str, Any]  # Arguments of `Contract`. Those by policy year are matrices.

    def referred_to(self, current: Any) -> "Rows":
        """With this reference premium rate for the rows that have none of their own."""
        own = self.reference_rate
        if is_constant(own) and np.isnan(own[:1]).all():
            return self._replace(reference_rate=np.broadcast_to(current, own.shape))
        return self._replace(reference_rate=np.where(np.isnan(own), current, own))


@dataclasses.dataclass
class Book:
    rows: Rows
    sums_insured: np.ndarray
    frequencies: np.ndarray  # 0 is continuous.

    @classmethod
    def of(cls, policies: Policies, default: Contract) -> "Book":
        """`default` gives the contract terms for which a row has no entry."""
        policies.numbers("policy_count", NON_NEGATIVE)
        ages, sums = (
            policies.numbers("issue_age", NON_NEGATIVE),
            policies.numbers("sum_insured", POSITIVE),
        )
        terms = {
            name: _by_year(policies, name, np.atleast_1d(getattr(default, name)))
            for name in BY_YEAR
        }
        for name, rule in _RULES.items():
            otherwise = np.inf if getattr(default, name) is None else float(getattr(default, name))
            terms[name] = policies.numbers(name, rule, absent=otherwise, blank=otherwise)
        terms["maturity_benefit"] = _maturity_benefits(policies, terms, sums, default)

        with np.errstate(all="ignore"):  # Bad sums insured are already marked.

            def per_unit(amounts: np.ndarray) -> np.ndarray:
                nothing = is_constant(amounts) and np.all(
                    (amounts[:1] == 0) | np.isnan(amounts[:1])
                )
                return amounts if nothing else (amounts.T / sums).T

            rows = Rows(
                age=ages,
                multiplier=policies.numbers("mortality_multiplier", POSITIVE, absent=1.0),
                premium_rate=per_unit(policies.numbers("premium", NON_NEGATIVE, blank=np.nan)),
                reference_rate=per_unit(
                    policies.numbers("reference_premium", POSITIVE, blank=np.nan)
                ),
                duration=policies.numbers("duration", DURATION, absent=0.0, blank=0.0),
                terms=terms | {name: per_unit(terms[name]) for name in _AMOUNTS},
            )
        if "duration" in policies.columns:
            rows = rows._replace(duration=np.where(np.isnan(rows.premium_rate), 0.0, rows.duration))
            policies.reject(rows.duration >= terms["term"], "duration must be below the term")
        return cls(rows, sums, _frequencies(policies, default.frequency))

    @property
    def is_level_whole_life(self) -> np.ndarray:
        """Which policies are the same in every year, and are valued at issue."""
        terms = self.rows.terms
        level = (
            np.isinf(terms["term"]) & np.isinf(terms["premium_term"]) & (self.rows.duration == 0)
        )
        for name in BY_YEAR:
            if terms[name].shape[1] > 1:
                level &= np.all(terms[name] == terms[name][:, :1], axis=1)
        return level


def is_constant(column: Any) -> bool:
    """Whether a column is one value broadcast, as absent columns are. It costs no memory."""
    return column.strides[0] == 0


def _by_year(policies: Policies, name: str, default: np.ndarray) -> np.ndarray:
    """A row of years for each policy, from numbers, lists, or text such as "0; 250; 600"."""
    given = policies.columns.get(name)
    if given is None:
        return np.broadcast_to(default, (len(policies), len(default)))
    if given.dtype.is_numeric():
        values = policies.numbers(name, NON_NEGATIVE, blank=np.nan)[:, None]
        return np.where(np.isnan(values), default, values)
    if given.dtype.is_nested():
        given = (
            given.cast(pl.List(pl.String))
            .list.join(";", ignore_nulls=False)
            .zip_with(given.is_not_null(), pl.Series([None], dtype=pl.String))
        )
    texts, which = np.unique(given.cast(pl.String).fill_null("").to_numpy(), return_inverse=True)
    patterns = [parse_years(text) if text.strip() else default for text in texts]
    broken = np.array([pattern is None for pattern in patterns], bool)
    policies.reject(
        broken[which],
        lambda row: (
            f"{name} must be numbers from 0 up, joined by ';', but is {texts[which[row]]!r}"
        ),
    )
    sound = [default if pattern is None else pattern for pattern in patterns]
    years = max(map(len, sound), default=1)
    return np.reshape([np.pad(x, (0, years - len(x)), "edge") for x in sound], (-1, years))[which]


def parse_years(text: str) -> np.ndarray | None:
    """Numbers by policy year, or `None` if the text is not that."""
    try:
        values = np.array([float(entry) for entry in re.split(r"[;|]", text.strip().strip("[]"))])
    except ValueError:
        return None
    return values if NON_NEGATIVE.holds(values).all() else None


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
