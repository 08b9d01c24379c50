"""`jaxins project`."""

import dataclasses
import math
from typing import Annotated

import typer

from jaxins.cli.basis import BasisOptions
from jaxins.cli.book import InForceOptions
from jaxins.cli.contract import ContractOptions, PolicyOptions
from jaxins.cli.display import print_section, print_table
from jaxins.cli.files import FileOptions
from jaxins.cli.one_policy import one_policy
from jaxins.cli.options import OptionalOut, command
from jaxins.cli.record import run_record

_READING = {
    "Counts": "per policy issued; in_force is at the start of the year",
    "Amounts": "per policy issued, and not discounted",
    "Reserve": "at the start of the year, before its premium, per policy then in force",
}


@command
def project(
    policy: PolicyOptions,
    basis: BasisOptions,
    terms: ContractOptions,
    in_force: InForceOptions,
    files: FileOptions,
    years: Annotated[
        int | None, typer.Option(metavar="N", help="Default: the term, or to the table's end.")
    ] = None,
    out: OptionalOut = None,
) -> None:
    """Project one policy year by year: decrements, cash flows and reserves.

    Example: jaxins project --basis standard --issue-age 45 --term 20 --out years.csv
    """
    import numpy as np
    import polars as pl

    from jaxins.io.results import check_destination, write_results
    from jaxins.pricing.cash_flows import cash_flows
    from jaxins.pricing.contract import LONGEST_TERM

    if out is not None:
        check_destination(out, basis.files() + in_force.files())
    assumptions, own, contract, premium = one_policy(policy, basis, terms, in_force, files)
    if years is None:
        for_life = min(assumptions.oldest_age - policy.issue_age, LONGEST_TERM)
        years = math.ceil(for_life if contract.term is None else float(contract.term))
    flows = pl.DataFrame(cash_flows(own.model, contract, premium, years, own.solver).columns())
    flows.insert_column(1, (flows["policy_year"] + (policy.issue_age - 1)).alias("age"))

    if assumptions.renews:
        level = dataclasses.replace(contract, premium_schedule=1.0)  # type: ignore[arg-type]
        table = cash_flows(
            own.model, level, own.reference_premium or premium, years, own.solver
        ).mortality_rate
        ratio = (flows["mortality_rate"] / pl.Series(np.asarray(table))).fill_nan(None)
        flows.insert_column(4, ratio.alias("mortality_ratio"))

    value = {"Value at issue": f"{-flows['reserve'][0]:z,.2f}"}
    sections = {
        "Basis": assumptions.describe(),
        "Conventions": terms.describe() | in_force.describe() | _READING,
        "Policy": policy.describe(own, premium) | value,
    }
    if out is not None:
        write_results(flows, out, run_record(assumptions, sections))
    for title, facts in sections.items():
        print_section(title, facts)
    shares = dict.fromkeys(("in_force", "mortality_rate", "lapse_rate", "deaths", "lapses"), ".6f")
    print_table(flows, shares | {"policy_year": "d", "age": "g", "mortality_ratio": ".0%"})
