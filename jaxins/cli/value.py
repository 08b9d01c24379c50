"""`jaxins value`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxins.cli.basis import BasisOptions
from jaxins.cli.book import InForceOptions
from jaxins.cli.contract import ContractOptions
from jaxins.cli.display import cells_of, print_section
from jaxins.cli.files import FileOptions
from jaxins.cli.machine import MachineOptions
from jaxins.cli.options import Out, command
from jaxins.cli.portfolio import Job, PortfolioOptions
from jaxins.cli.record import Report, check_report, reporting
from jaxins.errors import InputError

if TYPE_CHECKING:
    import polars as pl

_CONVENTIONS = {
    "Value": "future income less outgo, for one policy in force; totals weigh by policy_count",
    "Today": "a premium due on the valuation date is still to come",
    "No premium": "such a policy pays the premium that broke even at issue",
}
_MOST_GROUPS = 40


@command
def value(
    source: PortfolioOptions,
    out: Out,
    basis: BasisOptions,
    terms: ContractOptions,
    in_force: InForceOptions,
    files: FileOptions,
    machine: MachineOptions,
    cash_flows: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the book's cash flows.")
    ] = None,
    step: Annotated[str, typer.Option(metavar="month|year", help="Of the cash flows.")] = "year",
    report: Report = None,
) -> None:
    """Value a book in force: each policy's present values, and the book's cash flows.

    Example: jaxins value book.csv --basis basis.toml --out values.csv --cash-flows flows.csv
    """
    import polars as pl

    from jaxins.portfolio.value import STEPS, Valuation, cash_flow_table

    check_report(report)
    if step not in STEPS:
        raise InputError(f"--step must be month or year, not {step}")
    flows, groups = [], []
    with machine.started():
        job = Job(
            source,
            basis,
            terms,
            in_force,
            files,
            _CONVENTIONS,
            [out, cash_flows],
            is_valuation=True,
        )
        with job.writing(out) as write:
            for batch in job.batches("Valuing"):
                found = Valuation.of(job.basis, batch.frame, job.contract, job.options, None)
                job.note(batch, found.policies)
                groups.append(_by_group(found.policies, job.group_columns))
                flows += [found.monthly_flows()] if cash_flows or report else []
                write(found.policies)
            if cash_flows is not None:
                with job.writing(cash_flows) as write_flows:
                    write_flows(cash_flow_table(flows, step))
    keys: list[Any] = [*job.group_columns] or [pl.lit("all").alias("book")]
    table = pl.concat(groups).group_by(keys).sum().sort(pl.first())
    totals = table.select(pl.col("policies", "value", "^pv_.*$").sum()).row(0, named=True)
    facts = {"Policies valued": f"{totals.pop('policies'):,.0f}"}
    facts |= {name.replace("pv_", "").capitalize(): f"{x:z,.2f}" for name, x in totals.items()}
    if job.ended:
        facts["Matured or expired"] = f"{job.ended:,} rows, which are worth 0"
    if report is not None and job.writes:
        from jaxins.report.plots import plot_bars, plot_run_off

        answer = f"The book is worth {totals['value']:z,.0f}: its future income less its outgo."
        with reporting(
            report, f"Value of {source.portfolio.name}", answer, job.assumptions
        ) as page:
            page.facts(None, facts | job.facts(out))
            page.plot(plot_run_off(cash_flow_table(flows, "year")))
            for column in job.group_columns:
                own = (
                    table.group_by(column)
                    .agg(pl.col("value").sum())
                    .top_k(12, by=pl.col("value").abs())
                )
                page.plot(
                    plot_bars(f"Value by {column}", own[column].to_list(), own["value"].to_list())
                )
            largest = table.top_k(_MOST_GROUPS, by=pl.col("value").abs()).sort(
                table.columns[: len(keys)]
            )
            heading = "By product and class" + f": the {_MOST_GROUPS} largest" * (
                table.height > _MOST_GROUPS
            )
            page.table(
                heading, *cells_of(largest, dict.fromkeys(table.columns[len(keys) :], "z,.0f"))
            )
    print_section("Result", facts | job.facts(out, cash_flows, report))
    job.finish()


def _by_group(valued: "pl.DataFrame", columns: dict[str, str]) -> "pl.DataFrame":
    """`columns` has the header of each column that groups the policies."""
    import polars as pl

    from jaxins.bases.classes import class_names

    count = (
        pl.col("policy_count").cast(pl.Float64) if "policy_count" in valued.columns else pl.lit(1.0)
    )
    amounts = valued.lazy().filter(status="ok").with_columns(policies=count, book=0)
    totals = (
        amounts.group_by("book", *(pl.col(header).alias(name) for name, header in columns.items()))
        .agg(pl.col("policies").sum(), (pl.col("value", "^pv_.*$") * pl.col("policies")).sum())
        .drop("book")
        .collect()
    )
    return totals.with_columns(
        class_names(name, totals[name]).replace("", "none") for name in columns
    )
