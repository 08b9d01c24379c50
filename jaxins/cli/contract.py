"""The options that describe a contract, and a single policy."""

import dataclasses
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxins.cli.files import FileOptions
from jaxins.cli.options import option_in
from jaxins.cli.products import ProductRange, Rates
from jaxins.cli.run.products import StatedProducts
from jaxins.errors import InputError, warn
from jaxins.fields.codes import FREQUENCIES
from jaxins.fields.policy import standard_name

if TYPE_CHECKING:
    from jaxins.bases.basis import AbstractBasis, PolicyModel
    from jaxins.book.products import Contracts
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

    def __post_init__(self) -> None:
        self._range = ProductRange({name: x for name, x in vars(self).items() if x is not None})

    def use_products(
        self, products: StatedProducts, files: FileOptions, flags: Collection[str]
    ) -> None:
        """These options are then the defaults. `flags` are those that the command line gave."""
        defaults = self._range.defaults
        self._range = ProductRange(defaults, [n for n in defaults if n in flags], products, files)

    @property
    def product_codes(self) -> list[str]:
        return list(self._range.products)

    def files(self) -> list[Path]:
        return [Path(path) for path in self._range.stated.files()]

    def choose(self, codes: Iterable[str]) -> None:
        """Only these products are then described, and flags are meant for them."""
        self._range.chosen = [self._range.code_for(code) for code in codes]

    def reaches(self, name: str) -> bool:
        """Whether this option is given, and some product does not state its own."""
        return self._range.reaches(name)

    def warn_of_unused(self, contract: "Contract") -> None:
        """For one policy. A book's rows are counted instead."""
        import numpy as np

        has_expenses = np.any(contract.policy_expense) or contract.claim_expense
        if self.reaches("expense_inflation") and not has_expenses:
            warn("--expense-inflation changes nothing, as there is no policy or claim expense")
        term = np.inf if contract.term is None else float(contract.term)
        if self.premium_term is not None and self.premium_term >= term:
            warn("--premium-term changes nothing, as the cover lasts no longer")

    def build(
        self, sum_insured: float = 1.0, common_rates: Rates | None = None
    ) -> "Contract | dict[str, Contract]":
        """One for each product code, if the run file has products. They take the `common_rates`."""
        if self.product_codes:
            return self._range.contracts(sum_insured, common_rates or {})
        return self._range.common_contract(sum_insured)

    def describe(self, no_term: str = "whole life") -> dict[str, str]:
        return self._range.describe(no_term)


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
        self, basis: "AbstractBasis", stated: "Contracts", options: dict[str, Any]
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
            stated, self.issue_age, classes, self.premium, given, basis.renews, known
        )
        current = None if basis.knows_reference else self.premium or None
        policy = basis.model_for(
            self.issue_age,
            contract,
            classes=classes,
            mortality_multiplier=self.mortality_multiplier,
            flat_extra=self.flat_extra,
            issue_year=None if given.valuation_date is None else given.valuation_date.year,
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
