"""What a valuation would make of a book, found without valuing it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import polars as pl

from jaxins.bases.basis import AbstractBasis
from jaxins.bases.models import as_basis
from jaxins.book.options import VALUING, BookOptions, Options
from jaxins.book.portfolio import Portfolio
from jaxins.book.products import Contracts
from jaxins.book.undefined import undefined_payments
from jaxins.errors import gathering_warnings, strictly, warn
from jaxins.fields.audit import Audit, Findings, Kind, Tally
from jaxins.model.display import Described
from jaxins.model.model import Model
from jaxins.status import Status

_OLDEST, _SMALLEST_SUM, _LEAST_RATE = 110, 500, 1e-4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Check(Described):
    """`policies` gain `status` and `problem`. `assumed` and `tables` count those to be valued."""

    policies: Any
    assumed: pl.DataFrame
    tables: pl.DataFrame
    warnings: list[str]
    _ignored: Sequence[str] = ()
    _title = "Check"

    def describe(self) -> dict[str, str]:
        facts: dict[str, str] = {}
        for title, block in (("Assumed", self.assumed), ("Table", self.tables)):
            facts |= {f"{title}, {text}": str(Tally(*tally)) for text, *tally in block.rows()}
        statuses, counts = np.unique(np.asarray(self.policies["status"]), return_counts=True)
        facts["Rows"] = ", ".join(f"{n:,} {x}" for x, n in zip(statuses, counts, strict=True))
        return facts | {f"Warning {n}": text for n, text in enumerate(self.warnings, start=1)}


def check_portfolio(
    basis: AbstractBasis | Model,
    policies: Any,
    *,
    contract: Contracts = None,
    **options: Unpack[BookOptions],
) -> Check:
    """Read a book as `value_portfolio` does, and tell what it would assume. Nothing is valued.

    It also looks for identifiers that come twice, and for values that are hard to believe.

    Args:
        basis, policies, contract, options: As for `value_portfolio`.

    Returns:
        A result with the frames `assumed` and `tables`, each with `rows` and `sum_insured`, the
        list of `warnings`, and the `policies` with their `status` and `problem`.

    >>> import jaxins as ji
    >>> book = {"issue_age": [40, 50], "sum_insured": [1e5, 2e5], "term": [20, None]}
    >>> ji.check_portfolio(ji.anchored_basis(0.01, None, 0.04), book).assumed.row(1)
    ('no term, so whole life', 1, 200000.0)
    """
    checker, given = Checker(), Options(**options)
    with gathering_warnings() as doubts:
        lenient = dataclasses.replace(given, strict=False, audit=checker.audit)
        statuses = checker.add(as_basis(basis), policies, contract, lenient)
        checker.look_for_repeats()
        checker.audit.warn()
    if given.strict and doubts:
        with strictly():
            warn(*doubts)
    assumed, tables = _frame(checker.audit, "assumed"), _frame(checker.audit, "table")
    return Check(statuses, assumed, tables, doubts, given.ignore)


class Checker:
    """A check of a book, a batch at a time."""

    def __init__(self, audit: Audit | None = None):
        self.audit, self._identifiers = audit or Audit(), [pl.Series(dtype=pl.String)]

    def add(
        self, basis: AbstractBasis, policies: Any, contract: Contracts, options: Options
    ) -> Any:
        """The policies with their statuses."""
        portfolio = Portfolio.of(basis, policies, contract, options, VALUING)
        portfolio.policies.problems |= undefined_payments(
            portfolio.groups, portfolio.is_valued, have_failed=False
        )
        self.audit.note(_implausible(portfolio), portfolio.is_valued)
        if (identifiers := portfolio.policies.columns.get("policy_id")) is not None:
            self._identifiers.append(identifiers.cast(pl.String).drop_nulls())
        status = np.where(portfolio.policies.sound, Status.OK, Status.INVALID_INPUT)
        return portfolio.with_results({}, status)

    def look_for_repeats(self) -> None:
        identifiers, findings = pl.concat(self._identifiers), Findings()
        repeated = identifiers.is_duplicated().to_numpy()
        text, advice = "the policy_id {codes} comes more than once", "each row is valued"
        findings.doubt(repeated, text, advice, identifiers)
        self.audit.note(findings, repeated)


def _implausible(portfolio: Portfolio) -> Findings:
    rows, findings = portfolio.rows, Findings()
    term, premium_term = rows.terms["term"], rows.terms["premium_term"]
    doubts = {
        f"the insured is now over {_OLDEST}": (
            rows.lives.age + rows.duration > _OLDEST,
            "check the ages, and whether durations are in months",
        ),
        f"the sum insured is below {_SMALLEST_SUM}": (
            rows.sum_insured < _SMALLEST_SUM,
            "if it is in thousands, head it 'sum_insured (000s)'",
        ),
        "a year's premium is above the sum insured": (
            rows.premium_rate > 1,
            "check the units of both",
        ),
        f"a year's premium is below {1000 * _LEAST_RATE:g} per 1,000 insured": (
            (rows.premium_rate > 0) & (rows.premium_rate < _LEAST_RATE),
            "check whether it is for a month, or is a rate",
        ),
        "the premium term is longer than the cover": (
            np.isfinite(premium_term) & (premium_term > term),
            "premiums end with the cover; check whether it is in months, or is an age",
        ),
        f"the cover runs beyond age {_OLDEST + 15}": (
            np.isfinite(term) & (rows.lives.age + term > _OLDEST + 15),
            "check whether the term is in months, or is an age",
        ),
    }
    identifiers = portfolio.policies.columns.get("policy_id")
    example = "" if identifiers is None else " in the policy {codes}"
    for text, (mask, advice) in doubts.items():
        findings.doubt(mask, text + example, advice, identifiers)
    return findings


def _frame(audit: Audit, kind: Kind) -> pl.DataFrame:
    rows = [(text, x.rows, x.sum_insured) for text, x in audit.of_kind(kind).items()]
    schema = {kind: pl.String, "rows": pl.Int64, "sum_insured": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")
