"""Every SOA mortality table, at every issue age, against the classical annual premium."""

import contextlib
import sys
from pathlib import Path

import numpy as np
import polars as pl
from harness import insist, print_table

import jaxins as ji
from jaxins.io import soa

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import classical

AT_ONCE = 48  # Tables, as the classes of one basis.


def mortality_tables():
    for identity, _, _ in soa.search([]):
        with contextlib.suppress(ji.InputError):
            if (table := ji.read_table(f"soa:{identity}")).decrement == "mortality":
                yield identity, table


def gaps(tables, lapse):
    basis = ji.anchored_basis(
        {f"table={identity}": table for identity, table in tables}, lapse, 0.04
    )
    rows = [
        (identity, age, 1.0, classical.annual_premium(rates, lapse))
        for identity, table in tables
        for age, rates in classical.covered_ages(table).items()
    ]
    book = pl.DataFrame(rows, ["table", "issue_age", "sum_insured", "classical"], orient="row")
    priced = ji.price_portfolio(basis, book, contract=ji.Contract(frequency=1))
    gap = (pl.col("break_even_premium") - pl.col("classical")).abs() / pl.col("classical").clip(
        1e-300
    )
    return priced.with_columns(gap=gap.fill_nan(np.inf))


if __name__ == "__main__":
    tables, rows, wrong = list(mortality_tables()), [], []
    for lapse in (0.0, 0.05):
        found = pl.concat(
            gaps(tables[n : n + AT_ONCE], lapse) for n in range(0, len(tables), AT_ONCE)
        )
        wrong += (
            found.filter(pl.col("gap") > 1e-9).select("table", "issue_age", "gap", "problem").rows()
        )
        rows.append(
            [
                f"{lapse:.0%}",
                found["table"].n_unique(),
                f"{found.height:,}",
                f"{found['gap'].max():.0e}",
            ]
        )
    print_table(
        f"{len(tables):,} mortality tables", ["Lapse", "Tables", "Premiums", "Largest gap"], rows
    )
    insist(
        not wrong,
        f"{len(wrong):,} premiums are wrong or missing, such as {wrong[:: 1 + len(wrong) // 20]}",
    )
