"""`jaxins sensitivities`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxins.cli.basis import BasisOptions
from jaxins.cli.book import InForceOptions
from jaxins.cli.contract import ContractOptions
from jaxins.cli.display import print_section, print_table
from jaxins.cli.files import FileOptions
from jaxins.cli.machine import MachineOptions
from jaxins.cli.options import OptionalOut, command
from jaxins.cli.portfolio import Job, PortfolioOptions

_CONVENTIONS = {
    "premium": "the change in the break-even premium a year: direct, plus feedback through lapse",
    "value": "the change in value at each policy's premium, or else at its break-even one",
    "Units": "per unit of the parameter, and per rise of 1% of it; totals weigh by policy_count",
}
_ROWS_AT_ONCE = 8192


@command
def sensitivities(
    source: PortfolioOptions,
    basis: BasisOptions,
    terms: ContractOptions,
    in_force: InForceOptions,
    files: FileOptions,
    machine: MachineOptions,
    out: OptionalOut = None,
    per_policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write each policy's own table.")
    ] = None,
    parameter: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only these, such as mortality.")
    ] = None,
    top: Annotated[int, typer.Option(metavar="N", min=0, help="How many to show.")] = 20,
) -> None:
    """Show how premium and value move with every assumption, the largest first.

    Example: jaxins sensitivities policies.csv --basis standard --out total.csv
    """
    import polars as pl

    from jaxins.book.options import PRICING
    from jaxins.portfolio.sensitivities import add_totals, find_sensitivities, interest_risk

    with machine.started():
        job = Job(source, basis, terms, in_force, files, _CONVENTIONS, [out, per_policy], PRICING)
        totals: list[pl.DataFrame] = []
        shifted: Any = 0.0
        # Each policy's own slopes take much memory.
        one_by_one = per_policy is not None or not job.basis._assumptions(0).shares_grid
        with job.writing(per_policy) as write:
            for batch in job.batches("Differentiating", _ROWS_AT_ONCE if one_by_one else 2**30):
                found = find_sensitivities(
                    job.basis, batch.frame, job.contract, job.options, parameter, interest_risk=True
                )
                job.note(batch, found.policies)
                totals = [add_totals([*totals, found.total])]
                shifted = shifted + found.interest_totals()
                if per_policy is not None:
                    own = found.per_policy()
                    write(own.with_columns(row=batch.rows[own["row"].to_numpy()]))
                del batch, found  # Memory holds one batch at a time.
        with job.writing(out) as write:
            write(totals[0])
    wholes = (
        totals[0].group_by("parameter", maintain_order=True).agg(pl.col("^.*_per_percent$").sum())
    )
    wholes = wholes.sort(pl.col("premium_per_percent").abs(), descending=True)
    print_table(wholes, {}, "A rise of 1% in all of a parameter's entries")
    raw = dict.fromkeys(("at", "premium", "direct", "feedback", "value"), "z.5g")
    print_table(totals[0].head(top), raw, f"The largest of {totals[0].height:,} entries")
    risks = interest_risk(shifted).row(0, named=True).items()
    facts = {k.replace("_", " ").capitalize(): f"{x:,.2f}" for k, x in risks if x is not None}
    print_section("Result", facts | job.facts(out, per_policy))
    job.finish()
