"""The options that describe a contract, and a single policy."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxins.bases.columns import FREQUENCIES, plain_name
from jaxins.cli.options import option_in, parse_rate
from jaxins.errors import InputError

if TYPE_CHECKING:
    from jaxins.bases.basis import AbstractBasis, PolicyModel
    from jaxins.pricing.contract import Contract

_term = option_in("Contract (YEARS: one number, or one a policy year, as '0;250;600')")
_policy = option_in("Policy")


@dataclasses.dataclass
class ContractOptions:
    frequency: Annotated[str | None, _term("NAME", f"{', '.join(FREQUENCIES)} (the default).")] = (
        None
    )
    term: Annotated[int | None, _term("N", "Years of cover. Default: whole life.")] = None
    premium_term: Annotated[int | None, _term("N", "Years of premiums. Default: the term.")] = None
    maturity_benefit: Annotated[float | None, _term("AMOUNT", "Paid on surviving the term.")] = None
    initial_expense: Annotated[float | None, _term("AMOUNT", "Spent at issue.")] = None
    policy_expense: Annotated[str | None, _term("YEARS", "An amount per year in force.")] = None
    premium_expense: Annotated[str | None, _term("YEARS", "A share of each premium.")] = None
    claim_expense: Annotated[float | None, _term("AMOUNT", "Spent with each death claim.")] = None
    surrender_values: Annotated[str | None, _term("YEARS", "Amounts paid on lapse.")] = None
    premium_schedule: Annotated[str | None, _term("YEARS", "Multiples of the premium.")] = None
    profit_margin: Annotated[
        str | None, _term("SHARE", "Of the premiums' value, kept as profit.")
    ] = None

    def _given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def build(self, sum_insured: float = 1.0) -> "Contract":
        from jaxins.pricing.contract import Contract

        terms = self._given()
        if (frequency := plain_name(terms.pop("frequency", "continuous"))) not in FREQUENCIES:
            raise InputError(
                f"--frequency must be one of {', '.join(FREQUENCIES)}, not {self.frequency}"
            )
        for name, text in terms.items():
            if isinstance(text, str):
                numbers = [parse_rate(entry) for entry in text.split(";")]
                if None in numbers:
                    raise InputError(
                        f"--{name.replace('_', '-')} must be numbers with ';' between them, "
                        f"not {text}"
                    )
                terms[name] = numbers if len(numbers) > 1 else numbers[0]
        return Contract(sum_insured, FREQUENCIES[frequency], **terms)

    def describe(self) -> dict[str, str]:
        terms = self._given()
        frequency = plain_name(terms.pop("frequency", "continuous"))
        stated = [
            f"{name.replace('_', ' ')} {value}".removesuffix(".0") for name, value in terms.items()
        ]
        timing = f"{frequency}: premiums in advance, claims and surrenders at the period's end"
        if frequency == "continuous":
            timing = "continuous: premiums flow, and claims are paid at the moment of death"
        contract = ", ".join(([] if self.term else ["whole life"]) + stated)
        return {
            "Contract": contract if stated else f"{contract}, with no expenses or surrender values",
            "Timing": timing,
        }


@dataclasses.dataclass
class PolicyOptions:
    issue_age: Annotated[
        float, typer.Option(metavar="AGE", help="May be fractional.", rich_help_panel="Policy")
    ]
    sum_insured: Annotated[float, _policy("AMOUNT", "Default 100000.")] = 100_000.0
    premium: Annotated[
        float | None,
        _policy("AMOUNT", "Per year. Default: the reference premium, or else break-even."),
    ] = None
    reference_premium: Annotated[
        float | None, _policy("AMOUNT", "The premium at which the tables hold. Default: --premium.")
    ] = None
    mortality_multiplier: Annotated[
        float, _policy("X", "On the force of mortality. Default 1.")
    ] = 1.0
    classes: Annotated[
        list[str] | None, _policy("COLUMN=VALUE", "Such as sex=F; may be repeated.", "--class")
    ] = None

    def build(self, basis: "AbstractBasis", contract: "Contract") -> tuple["PolicyModel", float]:
        """The policy's model, and its premium."""
        import jaxins as ji

        pairs = [part.partition("=") for entry in self.classes or () for part in entry.split(",")]
        classes = {plain_name(column): value for column, _, value in pairs}
        if unknown := classes.keys() - set(basis.class_columns):
            raise InputError(f"this basis has no classes by {', '.join(sorted(unknown))}")
        current = None if basis.knows_reference else self.premium or None
        policy = basis.model_for(
            self.issue_age,
            contract,
            classes=classes,
            mortality_multiplier=self.mortality_multiplier,
            reference_premium=current if self.reference_premium is None else self.reference_premium,
        )
        premium = policy.reference_premium if self.premium is None else self.premium
        if premium is None:
            found = ji.break_even(policy.model, contract, policy.solver)
            if not found.ok:
                raise InputError(f"{found.message}; give --premium")
            premium = float(found.premium)
        return policy, premium

    def describe(self, policy: "PolicyModel", premium: float) -> dict[str, str]:
        facts = {
            "Issue age": f"{self.issue_age:g}",
            "Sum insured": f"{self.sum_insured:,.2f}",
            "Premium": f"{premium:,.6g} a year",
        }
        if policy.reference_premium is not None:
            facts["Reference premium"] = f"{policy.reference_premium:,.6g} a year"
        return facts | ({"Class": ", ".join(self.classes)} if self.classes else {})
