"""What the commands on one new policy share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from jaxins.cli.basis import BasisOptions
from jaxins.cli.book import InForceOptions
from jaxins.cli.contract import ContractOptions, PolicyOptions
from jaxins.cli.files import FileOptions
from jaxins.errors import InputError, warn

if TYPE_CHECKING:
    from jaxins.bases.basis import AbstractBasis, PolicyModel
    from jaxins.pricing.contract import Contract


class OnePolicy(NamedTuple):
    basis: "AbstractBasis"
    model: "PolicyModel"
    contract: "Contract"
    premium: float


def one_policy(
    policy: PolicyOptions,
    basis: BasisOptions,
    terms: ContractOptions,
    in_force: InForceOptions,
    files: FileOptions,
    sets_prices: bool = False,
) -> OnePolicy:
    """It warns of the options that it has no use for, unless it `sets_prices` that need them."""
    _choose_product(policy, terms)
    built, stated = basis.build(files, in_force.valuation_date), terms.build(policy.sum_insured)
    model, contract, premium = policy.build(built, stated, in_force.build(files))
    files.warn_of_unused()
    if in_force.valuation_date and not (
        basis.has_dated_curve or getattr(built, "table_year", None)
    ):
        warn("--valuation-date changes nothing, as no improvement runs from a table year")
    terms.warn_of_unused(contract)
    if not sets_prices:
        if terms.reaches("profit_margin") and policy.premium is not None:
            warn("--profit-margin changes nothing, as the policy has its own premium")
        reference = model.reference_premium or premium
        warn_of_unused_responses(basis, [contract], abs(premium - reference) > 1e-9 * reference)
    return OnePolicy(built, model, contract, premium)


def _choose_product(policy: PolicyOptions, terms: ContractOptions) -> None:
    if not (codes := terms.product_codes):
        return
    if "product" not in policy.by_column:
        if len(codes) > 1:
            raise InputError(f"choose one of {', '.join(codes)}, as in --class product={codes[0]}")
        policy.classes = [*(policy.classes or ()), f"product={codes[0]}"]
    terms.choose([policy.by_column["product"]])


def warn_of_unused_responses(
    basis: BasisOptions, contracts: Iterable["Contract"], differs: bool
) -> None:
    """`differs` is whether the premium itself is other than the reference."""
    import numpy as np

    schedules = [np.ravel(contract.premium_schedule) for contract in contracts]
    basis.warn_of_unused(
        is_off_reference=differs or any((schedule != 1).any() for schedule in schedules),
        rises=any((np.diff(schedule) > 0).any() for schedule in schedules),
    )
