"""The options that describe a contract, and a single policy."""

import dataclasses
import re
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxins.cli.options import option_in, parse_rate
from jaxins.errors import InputError, warn
from jaxins.fields.codes import FREQUENCIES, MODES
from jaxins.fields.names import plain_name
from jaxins.fields.policy import POLICY, standard_name
from jaxins.fields.units import RATIO

if TYPE_CHECKING:
    from jaxins.bases.basis import AbstractBasis, PolicyModel
    from jaxins.pricing.contract import Contract

_term = option_in("Contract (YEARS: one number, or one a policy year, as '0;250;600' or '1*10;6')")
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

    lapse_timing: Annotated[
        str | None,
        _term("continuous|due-dates", "Throughout each period (the default), or at its end."),
    ] = None
    claim_timing: Annotated[
        str | None, _term("end|middle|start", "When in its period a claim is paid. Default end.")
    ] = None
    expense_inflation: Annotated[
        str | None, _term("RATE", "A year, on the policy expense and the claim expense.")
    ] = None
    benefit_schedule: Annotated[str | None, _term("YEARS", "Multiples of the sum insured.")] = None
    planned_schedule: Annotated[
        str | None, _term("YEARS", "Multiples of the premium that lapse does not respond to.")
    ] = None

    def warn_of_unused(self, contract: "Contract") -> None:
        """For one policy. A book's rows are counted instead."""
        import numpy as np

        has_expenses = np.any(contract.policy_expense) or contract.claim_expense
        if self.expense_inflation is not None and not has_expenses:
            warn("--expense-inflation changes nothing, as there is no policy or claim expense")
        if self.premium_term is not None and self.premium_term >= (self.term or np.inf):
            warn("--premium-term changes nothing, as the cover lasts no longer")

    def _given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def build(self, sum_insured: float = 1.0) -> "Contract":
        from jaxins.pricing.contract import Contract

        terms = self._given()
        if (frequency := MODES.get(plain_name(terms.pop("frequency", "continuous")))) is None:
            raise InputError(
                f"--frequency must be one of {', '.join(FREQUENCIES)}, not {self.frequency}"
            )
        for name, text in terms.items():
            if isinstance(text, str) and not name.endswith("_timing"):
                numbers = [parse_rate(x) for entry in text.split(";") for x in _repeated(entry)]
                if "%" in text and POLICY[name].dimension is not RATIO:
                    raise InputError(f"--{name.replace('_', '-')} takes amounts, not {text}")
                if None in numbers:
                    raise InputError(
                        f"--{name.replace('_', '-')} must be numbers with ';' between them, "
                        f"not {text}"
                    )
                terms[name] = numbers if len(numbers) > 1 else numbers[0]
        return Contract(sum_insured, FREQUENCIES[frequency], **terms)

    def describe(self) -> dict[str, str]:
        terms = self._given()
        frequency = MODES.get(plain_name(terms.pop("frequency", "continuous")))
        lapses = (
            "at the period's end"
            if terms.pop("lapse_timing", "").startswith("due")
            else "throughout"
        )
        claims = terms.pop("claim_timing", "end")
        stated = [
            f"{name.replace('_', ' ')} {value}".removesuffix(".0") for name, value in terms.items()
        ]
        timing = (
            f"{frequency}: premiums in advance, claims at the period's {claims}, lapses {lapses}, "
        )
        timing += "and surrender values at the period's end"
        if frequency == "continuous":
            timing = "continuous: premiums flow, and claims are paid at the moment of death"
        contract = ", ".join(([] if self.term else ["whole life"]) + stated)
        return {
            "Contract": contract if stated else f"{contract}, with no expenses or surrender values",
            "Timing": timing,
        }


def _repeated(entry: str) -> list[str]:
    """1*10 stands for ten years of 1."""
    match = re.fullmatch(r"(.+)\*\s*([1-9]\d{0,2})\s*", entry)
    return [match[1]] * int(match[2]) if match else [entry]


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
    flat_extra: Annotated[float, _policy("X", "Extra deaths a year per 1,000.")] = 0.0
    classes: Annotated[
        list[str] | None, _policy("COLUMN=VALUE", "Such as sex=F; may be repeated.", "--class")
    ] = None

    @property
    def by_column(self) -> dict[str, str]:
        pairs = [part.partition("=") for entry in self.classes or () for part in entry.split(",")]
        return {standard_name(column): value for column, _, value in pairs}

    def build(
        self, basis: "AbstractBasis", contract: "Contract", options: dict[str, Any]
    ) -> tuple["PolicyModel", "Contract", float]:
        """The policy's model, its contract with any rate tables applied, and its premium.

        It is issued on the valuation date.
        """
        import jaxins as ji
        from jaxins.book.one_policy import contract_of_policy
        from jaxins.book.options import Options

        given, classes = Options(**options), self.by_column
        for flag, is_given in {
            "--age-basis": given.age_basis,
            "--curve-from": given.curve_from,
        }.items():
            if is_given:
                warn(f"{flag} changes nothing, as the one policy is new, and has its issue age")
        known = *basis.class_columns, *basis.factor_columns
        contract, self.premium = contract_of_policy(
            contract, self.issue_age, classes, self.premium, given, basis.renews, known
        )
        current = None if basis.knows_reference else self.premium or None
        policy = basis.model_for(
            self.issue_age,
            contract,
            classes=classes,
            mortality_multiplier=self.mortality_multiplier,
            flat_extra=self.flat_extra,
            issue_year=given.valuation_date and given.valuation_date.year,
            reference_premium=current if self.reference_premium is None else self.reference_premium,
        )
        premium = policy.reference_premium if self.premium is None else self.premium
        if premium is None:
            found = ji.break_even(policy.model, contract, policy.solver)
            if not found.ok:
                raise InputError(f"{found.message}; give --premium")
            premium = float(found.premium)
        return policy, contract, premium

    def describe(self, policy: "PolicyModel", premium: float) -> dict[str, str]:
        facts = {
            "Issue age": f"{self.issue_age:g}",
            "Sum insured": f"{self.sum_insured:,.2f}",
            "Premium": f"{premium:,.6g} a year",
        }
        if policy.reference_premium is not None:
            facts["Reference premium"] = f"{policy.reference_premium:,.6g} a year"
        if self.flat_extra:
            facts["Flat extra"] = f"{self.flat_extra:g} per 1,000"
        return facts | ({"Class": ", ".join(self.classes)} if self.classes else {})
