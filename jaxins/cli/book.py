"""The options that say on which date a book stands, and give its rate tables."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxins.cli.files import FileOptions, distinct
from jaxins.cli.options import option_in, pairs
from jaxins.cli.run.products import StatedProducts

if TYPE_CHECKING:
    import polars as pl

_option = option_in("A book in force")


@dataclasses.dataclass
class InForceOptions:
    valuation_date: Annotated[
        str | None, _option("YYYY-MM-DD", "With a column issue_date, it gives the durations.")
    ] = None
    age_basis: Annotated[
        str | None,
        _option(
            "nearest|last|next",
            "Birthday, for issue ages from birth_date. Default: the tables' own, or else nearest.",
        ),
    ] = None
    curve_from: Annotated[
        str | None,
        _option(
            "valuation|issue",
            "Where a yield curve starts. Default: valuation; but issue for price and "
            "sensitivities with no --valuation-date.",
        ),
    ] = None
    rates: Annotated[
        list[str] | None,
        _option(
            "NAME=FILE",
            "Per 1,000, for premium, surrender_values, benefit or a name in a payment's formula; "
            "may be repeated.",
        ),
    ] = None
    policy_fee: Annotated[float, _option("AMOUNT", "A year, added to premiums from --rates.")] = 0.0
    scale: Annotated[
        Path | None, _option("FILE", "Multiples of the premium, as jaxins optimise writes them.")
    ] = None

    def __post_init__(self) -> None:
        self.products = StatedProducts()  # A run file's, whose rate tables are inputs too.

    def files(self) -> list[Path]:
        tables = [path for _, path in pairs(self.rates, "--rates")] + self.products.files()
        return [Path(path) for path in (*tables, self.scale) if path is not None]

    def build(self, files: FileOptions) -> dict[str, Any]:
        """The keywords of a job."""
        from jaxins.io.rate_tables import read_scale

        rates = read_rate_tables(self.rates, files)
        scale = None if self.scale is None else read_scale(self.scale, **files.shared("scale"))
        return dataclasses.asdict(self) | {"rates": rates, "scale": scale}

    def describe(self) -> dict[str, str]:
        facts = {"Valuation date": self.valuation_date} if self.valuation_date else {}
        facts |= describe_rate_tables(self.rates, self.policy_fee)
        if self.scale:
            facts["Scale"] = f"{self.scale}, for the policies that have not reached its first year"
        return facts


def read_rate_tables(entries: list[str] | None, files: FileOptions) -> dict[str, "pl.DataFrame"]:
    from jaxins.io.rate_tables import read_rates

    paths = distinct(pairs(entries, "--rates"), "--rates")
    return {name: read_rates(path, name=name, **files.shared(name)) for name, path in paths.items()}


def describe_rate_tables(entries: list[str] | None, policy_fee: float = 0.0) -> dict[str, str]:
    facts = {}
    for name, path in pairs(entries, "--rates"):
        has_fee = name == "premium" and policy_fee > 0
        fee = f", plus a fee of {policy_fee:g} a year" if has_fee else ""
        facts[f"Rates for {name}"] = f"{path}, per 1,000 insured{fee}; each last year goes on"
    return facts
