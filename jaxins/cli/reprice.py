"""`jaxins reprice`."""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxins.cli.basis import BasisOptions
from jaxins.cli.book import InForceOptions
from jaxins.cli.contract import ContractOptions, PolicyOptions
from jaxins.cli.display import cells_of, print_section, print_table
from jaxins.cli.files import FileOptions
from jaxins.cli.one_policy import one_policy
from jaxins.cli.options import OptionalOut, command, parse_rate
from jaxins.cli.record import Report, check_report, reporting, run_record
from jaxins.errors import InputError

if TYPE_CHECKING:
    from jaxins.pricing.contract import Contract
    from jaxins.pricing.reprice import Repricing

_READING = {
    "lapse_rate": "in the first year at the new price, with any who leave at once",
    "mortality_ratio": "later claims, over those expected at the unchanged price's mortality",
    "value": "per policy in force when the price changes, and as of then",
    "ignoring selection": "the same lapses, but the unchanged price's mortality",
}
_USUAL_LEVEL_TERM = 10
_FORMATS = {"price_change": "+.1%", "lapse_rate": ".2%", "mortality_ratio": ".2%"}


@command
def reprice(
    policy: PolicyOptions,
    basis: BasisOptions,
    terms: ContractOptions,
    in_force: InForceOptions,
    files: FileOptions,
    changes: Annotated[
        str, typer.Option(metavar="LIST", help="Price changes, with commas between them.")
    ] = "-20%,-10%,0,10%,20%,30%,50%,75%,100%",
    from_year: Annotated[
        int, typer.Option(metavar="N", help="The first policy year at the new price.")
    ] = 1,
    out: OptionalOut = None,
    report: Report = None,
) -> None:
    """Show what price changes do to lapse, to the survivors' mortality and to value.

    Example: jaxins reprice --basis standard --issue-age 45 --from-year 6 --changes 10%,50%
    """
    import numpy as np
    import polars as pl

    import jaxins as ji
    from jaxins.io.results import check_destination, write_results

    check_report(report)
    shares = [parse_rate(entry) for entry in changes.split(",")]
    if None in shares:
        raise InputError(f"--changes must be a list such as -10%,0,25%, not {changes}")
    if out is not None:
        check_destination(out, basis.files() + in_force.files())
    assumptions, own, contract, premium = one_policy(
        policy, basis, terms, in_force, files, sets_prices=True
    )
    result = ji.reprice(own.model, contract, premium, shares, own.solver, from_year=from_year)
    table = pl.DataFrame(
        {
            name: np.asarray(x)
            for name, x in vars(result).items()
            if name not in ("break_even", "best")
        }
    )

    verdict = _verdict(result, premium)
    sections = {
        "Basis": assumptions.describe(),
        "Conventions": terms.describe() | in_force.describe() | _READING,
        "Policy": policy.describe(own, premium) | {"New price from": f"policy year {from_year}"},
    }
    if out is not None:
        write_results(table, out, run_record(assumptions, sections))
    if report is not None:
        answer = f"Break-even from policy year {from_year}: {verdict['Break-even']}."
        with reporting(
            report, f"Repricing at issue age {policy.issue_age:g}", answer, sections
        ) as page:
            page.facts(None, {k: fact for k, fact in verdict.items() if k != "Break-even"})
            page.plot(ji.plot_repricing(result))
            if assumptions.renews:
                year = int(in_force.valuation_date[:4]) if in_force.valuation_date else None
                page.plot(
                    ji.plot_renewal(
                        assumptions,
                        policy.issue_age,
                        _level_term(contract, from_year),
                        classes=policy.by_column,
                        issue_year=year,
                    )
                )
            page.table("Price changes", *cells_of(table, _FORMATS))
    for title, facts in sections.items():
        print_section(title, facts)
    print_table(table, _FORMATS)
    print_section("Result", verdict)


def _level_term(contract: "Contract", from_year: int) -> int:
    """The years before the new price, or else before the schedule's first rise."""
    import numpy as np

    if from_year > 1:
        return from_year - 1
    rises = np.flatnonzero(np.diff(np.ravel(contract.premium_schedule)) > 0)
    return int(rises[0]) + 1 if len(rises) else _USUAL_LEVEL_TERM


def _verdict(result: "Repricing", current: float) -> dict[str, str]:
    from jaxins.status import Status

    def price(premium: float) -> str:
        return f"{premium:,.2f} a year" + (f" ({premium / current - 1:+z.1%})" if current else "")

    zero, best = result.break_even, result.best
    never = zero.status == Status.NO_BREAK_EVEN
    verdict = {"Break-even": price(float(zero.premium)) if zero.ok else zero.message}
    if not best.ok:
        return verdict | {"Best price": best.message}
    outcome = f"{price(float(best.premium))}, with a value of {float(best.expected_return):z,.2f}"
    if not never and best.premium >= max(float(result.premium.max()), current) * (1 - 1e-9):
        outcome += "; this is the dearest price tried, and the value is still rising"
    return verdict | {"The nearest is" if never else "Best price": outcome}
