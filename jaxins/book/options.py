"""The options of a job on a book that belong to neither its basis nor its contracts."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

from jaxins.book.rate_tables import TARGETS, RateTable
from jaxins.book.scales import Scale
from jaxins.errors import InputError
from jaxins.fields.audit import Audit
from jaxins.fields.names import plain_name
from jaxins.model.checks import NON_NEGATIVE, Requirement, as_floats, enforce


class BookOptions(TypedDict, total=False):
    """The keywords that every job on a book takes. See `value_portfolio`."""

    valuation_date: datetime.date | str | None
    age_basis: str | None
    curve_from: str | None
    rates: Mapping[str, Any] | None
    policy_fee: float
    scale: Any
    ignore: Sequence[str]
    strict: bool


@dataclasses.dataclass
class Options:
    valuation_date: Any = None
    age_basis: str | None = None
    curve_from: str | None = None
    rates: Any = None
    policy_fee: float = 0.0
    scale: Any = None
    ignore: Sequence[str] = ()
    strict: bool = False
    audit: Audit | None = None  # Of a run in batches, which then warns once, at its end.
    grouped_by: Sequence[str] = ()  # The keys of the run's totals. Their columns are not unused.

    def __post_init__(self) -> None:
        for name, choices in (
            ("age_basis", ("nearest", "last", "next")),
            ("curve_from", ("valuation", "issue")),
        ):
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
        if self.valuation_date is not None:
            try:
                self.valuation_date = datetime.date.fromisoformat(str(self.valuation_date)[:10])
            except ValueError:
                raise InputError(
                    f"valuation_date must be a date such as 2025-12-31, not {self.valuation_date!r}"
                ) from None
        if not isinstance(self.rates, Mapping | None) or {*map(plain_name, self.rates or ())} - {
            *TARGETS
        }:
            raise InputError(f"rates must be tables by name, for {', '.join(TARGETS)}")
        self.rates = {
            plain_name(name): RateTable.of(plain_name(name), x)
            for name, x in (self.rates or {}).items()
        }
        self.scale = None if self.scale is None else Scale.of(self.scale)
        enforce(Requirement("policy_fee", as_floats(self.policy_fee, "policy_fee"), NON_NEGATIVE))
        if self.policy_fee and "premium" not in self.rates:
            raise InputError(
                "a policy fee adds to premiums from a rate table; give --rates premium=FILE"
            )

    @property
    def class_columns(self) -> tuple[str, ...]:
        """The policy columns that the rate tables need."""
        tables = [*self.rates.values(), *([] if self.scale is None else [self.scale.table])]
        return tuple(column for table in tables for column in table.classes)


class Purpose(NamedTuple):
    """What a job does with a book, as far as that decides its defaults."""

    all_in_force: bool  # Or else a policy with no premium stands at issue.
    finds_premiums: bool  # Even for the policies that have one.
    curve_from: str  # Where a yield curve starts, when there is no valuation date.

    def curve_start(self, options: Options) -> str:
        return options.curve_from or ("valuation" if options.valuation_date else self.curve_from)


PRICING = Purpose(all_in_force=False, finds_premiums=True, curve_from="issue")
STRESSING = Purpose(all_in_force=False, finds_premiums=False, curve_from="valuation")
VALUING = Purpose(all_in_force=True, finds_premiums=False, curve_from="valuation")
