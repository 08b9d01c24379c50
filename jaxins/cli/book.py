"""The options that say on which date a book stands, and give its rate tables."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from jaxins.cli.files import FileOptions, distinct
from jaxins.cli.options import option_in, pairs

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
            "Per 1,000 insured, for premium, surrender_values or benefit; may be repeated.",
        ),
    ] = None
    policy_fee: Annotated[float, _option("AMOUNT", "A year, added to premiums from --rates.")] = 0.0
    scale: Annotated[
        Path | None, _option("FILE", "Multiples of the premium, as jaxins optimise writes them.")
    ] = None

    def files(self) -> list[Path]:
        return [Path(name) for _, name in pairs(self.rates, "--rates")] + [
            *filter(None, [self.scale])
        ]

    def build(self, files: FileOptions) -> dict[str, Any]:
        """The keywords of a job."""
        from jaxins.io.rate_tables import read_rates, read_scale

        rates = {
            name: read_rates(path, name=name, **files.shared(name))
            for name, path in distinct(pairs(self.rates, "--rates"), "--rates").items()
        }
        scale = self.scale and read_scale(self.scale, **files.shared("scale"))
        return vars(self) | {"rates": rates, "scale": scale}

    def describe(self) -> dict[str, str]:
        facts = {"Valuation date": self.valuation_date} if self.valuation_date else {}
        for name, path in pairs(self.rates, "--rates"):
            fee = f", plus a fee of {self.policy_fee:g} a year" * bool(
                name == "premium" and self.policy_fee
            )
            facts[f"Rates for {name}"] = f"{path}, per 1,000 insured{fee}; each last year goes on"
        if self.scale:
            facts["Scale"] = f"{self.scale}, for the policies that have not reached its first year"
        return facts
