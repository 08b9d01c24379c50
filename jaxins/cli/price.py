"""`jaxins price`."""

import collections
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxins.cli.basis import BasisOptions
from jaxins.cli.book import InForceOptions
from jaxins.cli.breakdown import Breakdown
from jaxins.cli.contract import ContractOptions
from jaxins.cli.display import cells_of, in_cents, money, print_section
from jaxins.cli.files import FileOptions
from jaxins.cli.machine import MachineOptions
from jaxins.cli.options import Out, command
from jaxins.cli.portfolio import Job, PortfolioOptions
from jaxins.cli.record import Facts, Report, check_report, reporting

if TYPE_CHECKING:
    import polars as pl

_CONVENTIONS = {"Premium": "an amount per year for one policy: the smallest that breaks even"}
_AMOUNTS = ("sum_insured", "break_even_premium", "expected_return")
_TITLES = dict(zip(_AMOUNTS, ("Sum insured", "Break-even premium", "Expected return"), strict=True))
_PLOTTED, _LISTED = 3000, 15


@command
def price(
    source: PortfolioOptions,
    out: Out,
    basis: BasisOptions,
    terms: ContractOptions,
    in_force: InForceOptions,
    files: FileOptions,
    machine: MachineOptions,
    report: Report = None,
) -> None:
    """Find each policy's break-even premium. Its own columns override the contract options.

    Example: jaxins price policies.csv --mortality soa:3265 --lapse 5% --interest 4% --out out.csv
    """
    from jaxins.book.options import PRICING
    from jaxins.portfolio.price import price_portfolio

    check_report(report)
    with machine.started():
        job = Job(source, basis, terms, in_force, files, _CONVENTIONS, [out], PRICING)
        summary = _Summary()
        groups = Breakdown(job.group_columns, _TITLES)
        with job.writing(out) as write:
            for batch in job.batches("Pricing"):
                priced = price_portfolio(
                    job.basis, batch.frame, contract=job.contract, **job.options
                )
                # That no premium breaks even is an answer. Any other failure is not.
                job.note(batch, priced, ("ok", "no_break_even"))
                summary.add(job.with_ages(priced), [*job.group_columns.values()])
                if report is not None:
                    groups.add(priced)
                write(priced)
                del batch, priced  # Memory holds one batch at a time.
    if report is not None and job.writes:
        from jaxins.report.plots import plot_premiums

        title = f"Break-even premiums for {source.portfolio.name}"
        with reporting(report, title, summary.answer(job.rows), job.assumptions) as page:
            page.facts(None, summary.facts(job.rows, money) | job.facts(out))
            if summary.sample is not None and summary.first is not None:
                page.plot(plot_premiums(groups.labelled(summary.sample), [*job.group_columns]))
                groups.write(page, _TITLES["break_even_premium"])
                page.table("The first policies", *cells_of(summary.first, {"issue_age": "g"}))
    print_section("Result", summary.facts(job.rows, in_cents) | job.facts(out, report))
    job.finish()


class _Summary:
    """Running totals, and a sample that is spread over the whole file."""

    def __init__(self) -> None:
        self.totals: dict[str, float] = collections.defaultdict(float)
        self.least, self.most = math.inf, 0.0
        self.sample: pl.DataFrame | None = None
        self.first: pl.DataFrame | None = None

    def add(self, priced: "pl.DataFrame", classes: list[str]) -> None:
        import polars as pl

        present = [name for name in _AMOUNTS if name in priced.columns]
        count = pl.col("policy_count").cast(pl.Float64) if "policy_count" in priced.columns else 1.0
        self.totals["never"] += priced.filter(status="no_break_even").height
        good = priced.filter(status="ok").with_columns(
            pl.col("issue_age", *present).cast(pl.Float64)
        )
        if good.is_empty():
            return
        self.totals["rows"] += good.height
        for name in present:
            self.totals[name] += good.select((pl.col(name).fill_nan(None) * count).sum()).item()
        rates = 1000 * (good["break_even_premium"] / good["sum_insured"]).to_numpy()
        self.least, self.most = min(self.least, rates.min()), max(self.most, rates.max())
        if self.first is None:
            shown = [name for name in ("policy_id", "issue_age", *present) if name in good.columns]
            self.first = good.select(shown)[list(range(min(_LISTED, good.height)))]
        drawn = good.select(
            "issue_age",
            *_AMOUNTS[:2],
            *(pl.col(c).cast(pl.String) for c in classes if c != "issue_age"),
        ).with_row_index("lot")
        drawn = drawn.with_columns(pl.col("lot").hash(int(self.totals["rows"])))
        drawn = drawn if self.sample is None else self.sample.vstack(drawn)
        self.sample = drawn.top_k(_PLOTTED, by="lot")

    def answer(self, rows: int) -> str:
        premium, insured = self.totals["break_even_premium"], self.totals["sum_insured"]
        priced = self.totals["rows"]
        amounts = f"at {money(premium)} a year, on {money(insured)} insured."
        if not priced:
            return "No policy has a break-even premium."
        if priced < rows:
            return f"Only {priced:,.0f} of {rows:,} rows have a premium. They break even {amounts}"
        return f"The book breaks even {amounts}"

    def facts(self, rows: int, shown: Callable[[float], str]) -> Facts:
        totals = self.totals
        facts = {"Priced": f"{totals['rows']:,.0f} of {rows:,} rows"}
        if totals["never"]:
            facts["No premium breaks even"] = f"{totals['never']:,.0f} rows"
        if totals["rows"]:
            facts["Sum insured"] = shown(totals["sum_insured"]).removesuffix(".00")
            facts["Break-even premium"] = f"{shown(totals['break_even_premium'])} a year"
            facts["Per 1,000 insured"] = f"{self.least:,.2f} to {self.most:,.2f}"
        if "expected_return" in totals:
            facts["Expected return"] = (
                f"{shown(totals['expected_return'])} on the rows with a premium"
            )
        return facts
