"""Mixed policies on an anchored basis, file to file from a cold start, against lifelib."""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from harness import insist, print_table, race
from term_book import lifelib_projection

import jaxins as ji

PIECE = 250_000
PRODUCTS = pl.DataFrame(
    [
        ("whole_life", None, None),
        ("limited_pay", None, 20),
        ("term", 10, None),
        ("term", 20, None),
        ("endowment", 25, None),
    ],
    ["product", "term", "premium_term"],
    orient="row",
)


def write_book(path, count, fractional):
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for first in range(0, count, PIECE):
            PRODUCTS[random.integers(PRODUCTS.height, size=PIECE)].with_columns(
                policy_id=first + np.arange(PIECE),
                issue_age=random.uniform(20, 70, PIECE).round(4 * fractional),
                sex=random.choice(["M", "F"], PIECE),
                sum_insured=random.uniform(1e4, 1e6, PIECE).round(),
                initial_expense=random.uniform(100, 500, PIECE).round(2),
                policy_expense=random.uniform(20, 100, PIECE).round(2),
                premium_expense=random.uniform(0, 0.1, PIECE).round(4),
            ).write_csv(file, include_header=not first)


# A child's peak memory starts from its parent's, so the command runs below a small parent.
MEASURE = (
    "import resource, subprocess, sys; "
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def price(folder, out, cache, *options):
    """Seconds, and peak GiB."""
    command = shlex.split("-m jaxins price book.csv --basis basis.toml --frequency monthly")
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    whole = [sys.executable, "-c", MEASURE, sys.executable, *command, "--out", out, *options]
    kilobytes = subprocess.check_output(whole, cwd=folder, env=environment)
    return time.perf_counter() - start, int(kilobytes) / 2**20


def gap_to_direct_solves(basis, results):
    gaps = []
    for row in results.head(40).iter_rows(named=True):
        terms = {name: row[name] for name in row if name.endswith(("term", "expense"))}
        maturity = row["sum_insured"] * (row["product"] == "endowment")
        terms |= {name: terms[name] or np.inf for name in ("term", "premium_term")}
        contract = ji.Contract(row["sum_insured"], 12, maturity_benefit=maturity, **terms)
        model, solver, _ = basis.model_for(row["issue_age"], contract, classes={"sex": row["sex"]})
        gaps.append(
            abs(ji.break_even(model, contract, solver).premium / row["break_even_premium"] - 1)
        )
    return np.max(gaps)


def main(folder):
    mortality = {"sex=M": ji.read_table("soa:3265"), "sex=F": ji.read_table("soa:3266")}
    basis = ji.anchored_basis(mortality, ji.read_table("soa:1539"), 0.04)
    ji.save_basis(basis, folder / "basis.toml")
    (projection := lifelib_projection())()
    peer, rows = 10_000 / race({"": projection})[""], []
    for count, fractional, out, cache, *options in (
        (500_000, False, "out.csv", "first"),
        (500_000, False, "out.csv", "single", "--float32"),
        (5_000_000, False, "out.csv", "second"),
        (5_000_000, True, "out.parquet", "third"),
        (5_000_000, True, "out.parquet", "third"),
    ):
        write_book(folder / "book.csv", count, fractional)
        warm = "warm" if (folder / cache).exists() else "empty"
        seconds, memory = price(folder, out, cache, *options)
        results = (pl.scan_csv if out == "out.csv" else pl.scan_parquet)(folder / out)
        insist(
            results.filter(status="ok").select(pl.len()).collect().item() == count, "some failed"
        )
        gap = gap_to_direct_solves(basis, results.head(40).collect())
        insist(gap < (1e-4 if options else 1e-8), f"it is {gap:.0e} from direct solves")
        label = ", ".join(
            [f"{count:,}", "fractional ages" if fractional else "whole ages", out[4:], *options]
        )
        rows.append(
            [
                label,
                warm,
                f"{seconds:.0f}",
                f"{count / seconds / peer:.1f}",
                f"{memory:.2f}",
                f"{gap:.0e}",
            ]
        )
    header = [
        "Policies",
        "Cache",
        "Seconds",
        "Times lifelib's rate",
        "Peak GiB",
        "Gap to direct solves",
    ]
    print_table(f"lifelib's `BasicTerm_M`, warm and in memory: {peer:,.0f} a second", header, rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
