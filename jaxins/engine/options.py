"""The options of a job on a book that belong to neither its basis nor its contracts."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from jaxins.bases.columns import plain_name
from jaxins.engine.rate_tables import TARGETS, RateTable
from jaxins.engine.scales import Scale
from jaxins.errors import InputError
from jaxins.model.checks import NON_NEGATIVE, Requirement, as_floats, enforce


class BookOptions(TypedDict, total=False):
    """The keywords that every job on a book takes. See `value_portfolio`."""

    valuation_date: datetime.date | str | None
    age_basis: str
    curve_from: str
    rates: Mapping[str, Any] | None
    policy_fee: float
    scale: Any
    ignore: Sequence[str]


@dataclasses.dataclass
class Options:
    valuation_date: Any = None
    age_basis: str = "nearest"
    curve_from: str = "issue"
    rates: Any = None
    policy_fee: float = 0.0
    scale: Any = None
    ignore: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, choices in (
            ("age_basis", ("nearest", "last")),
            ("curve_from", ("valuation", "issue")),
        ):
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} must be {choices[0]!r} or {choices[1]!r}, not {value!r}")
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
