"""`jaxins price`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxins.cli.basis import BasisOptions
from jaxins.cli.contract import ContractOptions
from jaxins.cli.display import print_section, progress_bar
from jaxins.cli.options import Out, command
from jaxins.errors import InputError, listing

if TYPE_CHECKING:
    import polars as pl

    from jaxins.io.policies import PolicyFile
    from jaxins.portfolio.basis import AbstractBasis


@command
def price(
    portfolio: Annotated[Path, typer.Argument(help="Policies in CSV, xlsx or Parquet.")],
    out: Out,
    basis: BasisOptions,
    terms: ContractOptions,
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="Write the results even if some rows are bad.")
    ] = False,
) -> None:
    """Find each policy's break-even premium. Its own columns override the contract options.

    Example: jaxins price policies.csv --mortality soa:3265 --lapse 5% --interest 4% --out out.csv
    """
    from jaxins.io.policies import read_policy_file
    from jaxins.io.results import check_destination, write_results
    from jaxins.portfolio.price import price_portfolio

    check_destination(out, [portfolio, *basis.files()])
    assumptions, contract = basis.build(), terms.build()
    policies = read_policy_file(portfolio, basis.decimal)
    print_section("Basis", assumptions.describe())
    print_section("Conventions", _conventions(terms, policies))
    print_section("Columns", _columns(policies, assumptions))
    with progress_bar("Pricing", policies.frame.height) as advance:
        priced = price_portfolio(assumptions, policies.frame, contract=contract, progress=advance)

    # That no premium breaks even is an answer. Any other failure is not.
    failed = (~priced["status"].is_in(["ok", "no_break_even"])).arg_true()
    problems = [_problem(priced, policies, index) for index in failed.head(100)]
    heading = f"{len(failed):,} of {priced.height:,} policies in {portfolio} cannot be priced"
    if problems and not keep_going:
        advice = "Nothing was written. Mend them, or pass --keep-going to price the rest."
        raise InputError(f"{listing(f'{heading}:', problems, len(failed))}\n{advice}")
    write_results(priced, out)
    print_section("Result", _summary(priced) | {"Written to": str(out)})
    if problems:
        raise InputError(
            listing(f"{heading}, and have no premium in {out}:", problems, len(failed))
        )


def _conventions(terms: ContractOptions, policies: "PolicyFile") -> dict[str, str]:
    conventions = terms.describe()
    if own := [name for name in vars(terms) if name in policies.headers]:
        conventions["Contract"] = (
            f"each row's {', '.join(own)}; otherwise {conventions['Contract']}"
        )
    return conventions | {
        "Premium": "an amount per year for one policy: the smallest that breaks even"
    }


def _columns(policies: "PolicyFile", basis: "AbstractBasis") -> dict[str, str]:
    from jaxins.portfolio.book import names_products
    from jaxins.portfolio.model_basis import ModelBasis
    from jaxins.portfolio.policies import known_columns

    used = set(known_columns(policies.frame.columns, basis.class_columns).values())
    if "product" in used and not names_products(policies.frame["product"]):
        used -= {"product"} - set(basis.class_columns)
    if isinstance(basis, ModelBasis):
        used.discard("reference_premium")
    if "premium" not in used:
        used.discard("duration")
    own = {name: policies.headers.get(name, name) for name in policies.frame.columns}
    return {
        "Used": ", ".join(
            name if own[name] == name else f"{own[name]} as {name}" for name in own if name in used
        ),
        "Not used": ", ".join(own[name] for name in own if name not in used) or "none",
    }


def _problem(priced: "pl.DataFrame", policies: "PolicyFile", index: int) -> str:
    policy = priced["policy_id"][index] if "policy_id" in priced.columns else None
    label = "" if policy is None else f" (policy {policy})"
    return f"row {policies.rows[index]}{label}: {priced['problem'][index]}"


def _summary(priced: "pl.DataFrame") -> dict[str, str]:
    import polars as pl

    good = priced.filter(status="ok")
    facts = {"Priced": f"{good.height:,} of {priced.height:,} rows"}
    if never := priced.filter(status="no_break_even").height:
        facts["No premium breaks even"] = f"{never:,} rows"
    if good.is_empty():
        return facts

    def total(name: str) -> float:
        counts = good["policy_count"].cast(pl.Float64) if "policy_count" in good.columns else 1.0
        return float((good[name].cast(pl.Float64).fill_nan(None) * counts).sum())

    per_thousand = (
        1000 * (good["break_even_premium"] / good["sum_insured"].cast(pl.Float64)).to_numpy()
    )
    facts["Sum insured"] = f"{total('sum_insured'):,.0f}"
    facts["Break-even premium"] = f"{total('break_even_premium'):,.2f} a year"
    facts["Per 1,000 insured"] = f"{per_thousand.min():,.2f} to {per_thousand.max():,.2f}"
    if "expected_return" in good.columns:
        facts["Expected return"] = f"{total('expected_return'):,.2f} on the rows with a premium"
    return facts
