"""A made-up book in force, file to file from an empty cache, against lifelib's `BasicTerm_ME`.

Give words to run only the cases whose names hold one of them, as in `real_book.py stress`.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from harness import insist, print_table

import jaxins as ji

MILLION, ROUNDS = 1_000_000, 3
TABLES = "--mortality sex=M:soa:3265 --mortality sex=F:soa:3266 --lapse soa:1539 --interest 4%"
TERMS = "--frequency monthly --policy-expense 60"
BARE = "-c 'import equinox, jax, polars; jax.jit(abs)(1.0)'"
# A child's peak memory starts from its parent's, so each command runs below a small parent.
MEASURE = (
    "import resource, subprocess, sys; "
    "subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def plain_book(size):
    """Four products, with their own premiums, six ratings, and durations up to 29 years."""
    random = np.random.default_rng(1)
    names = np.array(["whole_life", "term", "endowment", "limited_pay"])
    kind = random.choice(4, size, p=[0.35, 0.45, 0.1, 0.1])
    age = random.integers(20, 66, size)
    term = np.choose(
        kind, [np.nan, random.choice([10, 20, 30], size), random.choice([15, 20, 25], size), np.nan]
    )
    years = np.nan_to_num(term, nan=30)
    whole_life = 0.004 * np.exp(0.045 * (age - 20))
    protection = 0.0004 * np.exp(0.085 * (age - 25)) * (years / 10) ** 0.8
    rate = np.choose(kind, [whole_life, protection, 0.68 / years, 1.8 * whole_life])
    sums = np.round(random.lognormal(12, 0.9, size), -3).clip(10_000)
    ratings = [0.7, 0.85, 1, 1.25, 1.5, 2], size, True, [0.2, 0.25, 0.35, 0.1, 0.06, 0.04]
    columns = {
        "policy_id": np.arange(size),
        "issue_age": age,
        "sex": pl.Series(["M", "F"]).gather(random.integers(2, size=size)),
        "product": pl.Series(names).gather(kind),
        "term": term,
        "premium_term": np.where(kind == 3, random.choice([10, 20], size), np.nan),
        "sum_insured": sums,
        "premium": np.round(sums * rate * random.lognormal(0, 0.08, size) + 60, 2),
        "duration": (random.random(size) * years).astype(int),
        "mortality_multiplier": random.choice(*ratings),
    }
    return pl.DataFrame(columns).fill_nan(None)


def with_schedules(size):
    """Term premiums rise every five years, and whole life costs less at first."""
    rising = ";".join(f"{1.4 ** (year // 5):.3f}" for year in range(30))
    schedules = {"term": rising, "whole_life": "0.7;0.7;0.7;1"}
    return plain_book(size).with_columns(
        premium_schedule=pl.col("product").replace_strict(schedules, default=None)
    )


def all_different(size):
    random = np.random.default_rng(2)
    return plain_book(size).with_columns(
        issue_age=pl.col("issue_age") + random.random(size),
        mortality_multiplier=random.lognormal(0, 0.3, size),
    )


def in_months(size):
    months = 12 * pl.col("duration") + np.random.default_rng(2).integers(12, size=size)
    return plain_book(size).with_columns(duration_months=months).drop("duration")


def level_term(size):
    return plain_book(size).with_columns(
        product=pl.lit("term"), term=30, premium_term=None, duration=pl.col("duration") % 15
    )


def renewable(size):
    """Each policy has a jump of its own after ten years."""
    jumps = np.exp(np.random.default_rng(2).uniform(np.log(1.5), np.log(20), size))
    return level_term(size).with_columns(level_term=10, premium_jump=jumps)


PRICE, VALUE = (f"{job} {TABLES} --out out.parquet" for job in ("price", "value"))
DUE = "--lapse-timing due-dates"
CASES = {
    "`price`": (plain_book, MILLION, PRICE),
    "`value`, monthly cash flows": (
        in_months,
        MILLION,
        f"{VALUE} {DUE} --cash-flows f.csv --step month",
    ),
    "`stress`": (plain_book, MILLION, f"stress {TABLES} --out out.parquet"),
    "`sensitivities`": (plain_book, MILLION, f"sensitivities {TABLES} --out totals.csv"),
    "`price`, premium schedules": (with_schedules, MILLION, PRICE),
    "`price`, fractional ages and continuous multipliers": (all_different, MILLION, PRICE),
    "`price` on `us-whole-life`": (
        plain_book,
        MILLION,
        "price --basis us-whole-life --out out.parquet",
    ),
    "`value`, in months on a yield curve": (
        in_months,
        MILLION,
        f"{VALUE} {DUE} --interest curve.csv",
    ),
    "`value`, level term": (level_term, MILLION, f"{VALUE} {DUE}"),
    "`value`, renewable term with own jumps": (
        renewable,
        MILLION,
        f"{VALUE} {DUE} --renewal predicted",
    ),
    "`price`, ten million": (plain_book, 10 * MILLION, PRICE),
}
# It prints the seconds of its first valuation, and of a second one. Loading is not timed.
LIFELIB = """
import pathlib, time, lifelib, modelx, pandas
folder = pathlib.Path(lifelib.__file__).parent
model = modelx.read_model(folder / "libraries/basiclife/BasicTerm_ME")
points = pandas.concat([model.Projection.model_point_table] * 10, ignore_index=True)
model.Projection.model_point_table = points.rename_axis("policy_id")
for _ in range(2):
    model.Projection.clear_all()
    start = time.perf_counter()
    assert len(model.Projection.result_pv()) == 100_000
    print(time.perf_counter() - start)
"""


def lifelib_seconds():
    return map(float, subprocess.check_output([sys.executable, "-c", LIFELIB]).split())


def run(folder, arguments, cache=None):
    """Seconds, and peak GiB."""
    environment = os.environ | {"XDG_CACHE_HOME": cache or tempfile.mkdtemp(dir=folder)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command, start = [sys.executable, *shlex.split(arguments)], time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", MEASURE, *command], cwd=folder, env=environment
    )
    return time.perf_counter() - start, int(peak) / 2**20


def gap_to_direct_solves(folder, command):
    """The largest on 20 policies, against `break_even` on each one's own model."""
    by_sex = {"sex=M": ji.read_table("soa:3265"), "sex=F": ji.read_table("soa:3266")}
    basis, gaps = ji.anchored_basis(by_sex, ji.read_table("soa:1539"), 0.04), []
    basis = ji.load_basis("us-whole-life") if "us-whole-life" in command else basis
    for row in pl.read_parquet(folder / "out.parquet", n_rows=20).iter_rows(named=True):
        schedule = np.array((row.get("premium_schedule") or "1").split(";"), float)
        contract = ji.Contract(
            row["sum_insured"],
            12,
            *(row[name] or np.inf for name in ("term", "premium_term")),
            row["sum_insured"] * (row["product"] == "endowment"),
            policy_expense=60,
            premium_schedule=np.pad(schedule, (0, 30 - len(schedule)), "edge"),
        )
        model, solver, _ = basis.model_for(
            row["issue_age"],
            contract,
            classes={"sex": row["sex"]},
            mortality_multiplier=row["mortality_multiplier"],
            reference_premium=row["premium"],
        )
        gaps.append(
            abs(ji.break_even(model, contract, solver).premium / row["break_even_premium"] - 1)
        )
    return np.max(gaps)


def large_books(folder, cases):
    rows, curve = [], {"term": np.arange(1, 51), "rate": 0.04 - 0.02 * 0.9 ** np.arange(50)}
    pl.DataFrame(curve).write_csv(folder / "curve.csv")
    for name, (make, size, command) in cases.items():
        make(size).write_parquet(folder / "book.parquet")
        # The two take turns, so that they meet the same machine noise.
        rounds = [
            (*run(folder, f"-m jaxins {command} book.parquet {TERMS}"), *lifelib_seconds())
            for _ in range(ROUNDS if size == MILLION else 1)
        ]
        seconds, memory, *theirs = np.transpose(rounds)
        ratios = (f"{np.median(size / seconds / (100_000 / x)):.1f}" for x in theirs)
        gap = gap_to_direct_solves(folder, command) if command.startswith("price") else None
        insist(gap is None or gap < 1e-8, f"{name} is {gap} from direct solves")
        shown = "" if gap is None else f"{gap:.0e}"
        rows.append([name, f"{np.median(seconds):.1f}", *ratios, f"{memory.max():.2f}", shown])
    header = ["Work", "Seconds", "Times lifelib's first run", "Times its second", "Peak GiB", "Gap"]
    print_table("A million policies, from an empty cache", header, rows)


def small_book(folder):
    plain_book(1000).write_parquet(folder / "book.parquet")
    command, rounds = f"-m jaxins price book.parquet {TABLES} {TERMS} --out out.parquet", []
    for _ in range(5):
        cache = tempfile.mkdtemp(dir=folder)
        rounds.append([run(folder, arguments, cache)[0] for arguments in (BARE, command, command)])
    seconds = np.median(rounds, axis=0)
    names = ("A bare start of JAX and polars", "First run", "Later runs")
    rows = [
        [name, f"{x:.1f}", f"{x / seconds[0]:.1f}"] for name, x in zip(names, seconds, strict=True)
    ]
    print_table("A thousand policies", ["", "Seconds", "Times the bare start"], rows)


def per_policy(folder):
    command = f"-m jaxins sensitivities book.parquet {TABLES} {TERMS} --per-policy out.parquet"
    rows = []
    for size in (100, 4000, 16_000):  # The first fills the cache.
        plain_book(size).write_parquet(folder / "book.parquet")
        seconds, memory = run(folder, command, str(folder))
        written = pl.scan_parquet(folder / "out.parquet").select(pl.len()).collect().item()
        rows.append(
            [
                f"{size:,}",
                f"{written:,}",
                f"{seconds:.0f}",
                f"{1e6 * seconds / written:.0f}",
                f"{memory:.2f}",
            ]
        )
    header = ["Policies", "Rows written", "Seconds", "Microseconds a row", "Peak GiB"]
    print_table("`sensitivities --per-policy`", header, rows[1:])


if __name__ == "__main__":
    words = sys.argv[1:] or [""]
    with tempfile.TemporaryDirectory() as temporary:
        if chosen := {name: case for name, case in CASES.items() if any(w in name for w in words)}:
            large_books(Path(temporary), chosen)
        for benchmark in (small_book, per_policy):
            if any(word in benchmark.__name__ for word in words):
                benchmark(Path(temporary))
