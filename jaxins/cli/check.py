"""`jaxins check`."""

import dataclasses

from jaxins.cli.basis import BasisOptions
from jaxins.cli.book import InForceOptions
from jaxins.cli.contract import ContractOptions
from jaxins.cli.display import print_section
from jaxins.cli.files import FileOptions
from jaxins.cli.options import OptionalOut, command
from jaxins.cli.portfolio import BookFile, Job, PortfolioOptions
from jaxins.errors import gathering_warnings, warn


@command
def check(
    portfolio: BookFile,
    basis: BasisOptions,
    terms: ContractOptions,
    in_force: InForceOptions,
    files: FileOptions,
    out: OptionalOut = None,
) -> None:
    """Tell what value would assume of a book, and what is in doubt. --out has each row's status.

    Example: jaxins check book.csv --basis basis.toml --valuation-date 2025-12-31 --strict
    """
    from jaxins.book.options import VALUING, Options
    from jaxins.portfolio.check import Checker

    source = PortfolioOptions(portfolio, keep_going=True)
    with gathering_warnings() as doubts:  # Even under --strict, all of them are to be seen.
        has_basis = basis.basis or basis.mortality or basis.lapse
        if not has_basis:  # The file alone is checked, on rates that cover every age.
            basis = dataclasses.replace(basis, mortality=["0"], interest=basis.interest or "0")
        job = Job(source, basis, terms, in_force, files, {}, [out], VALUING, checks=True)
        checker, options = Checker(job.audit), Options(**job.options)
        with job.writing(out) as write:
            for batch in job.batches("Checking"):
                statuses = checker.add(job.basis, batch.frame, job.contract, options)
                job.note(batch, statuses)
                write(statuses)
        checker.look_for_repeats()
        job.audit.warn()
    print_section("Result", {"Rows": f"{job.rows:,}", "Warnings": f"{len(doubts)}"} | job.facts())
    warn(*doubts)
    if out is not None:
        print_section("Written", {str(out): "each row's status"})
    job.finish()
