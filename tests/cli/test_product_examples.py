"""The manual's products, as they are printed there, against plain Python."""

import re
from pathlib import Path

import by_event
import numpy as np
import polars as pl
import pytest

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[2] / "docs" / "products.md").read_text(encoding="utf-8")
RATES = np.append(4e-4 * 1.08 ** np.arange(99), 1.0)
BASIS = 'mortality = "q.csv"\nlapse = "6%"\ninterest = "4%"\nlapse_timing = "due-dates"\n'
BOOK = pl.DataFrame(
    {
        "issue_age": [35, 50, 42],
        "sum_insured": [1e5, 6e5, 3e5],
        "premium": [1200.0, 19_000.0, 5000.0],
        "term": [20, 10, 15],
        "frequency": [12, 1, 4],
        "duration": [0.0, 3.7, 0.6],
    }
)


def yrt(age):
    return 0.45 * 1.081**age


def dividend_rate(issue_age, year):
    return 0.01 * issue_age * (min(year, 12) - 1)


def art(age):
    return 0.3 * 1.075**age


@pytest.fixture
def example(jaxins):
    ages = range(20, 91)
    pl.DataFrame({"age": range(100), "qx": RATES}).write_csv("q.csv")
    pl.DataFrame({"age": ages, "rate": map(yrt, ages)}).write_csv("yrt.csv")
    pl.DataFrame({"age": ages, "rate": map(art, ages)}).write_csv("art.csv")
    scale = [(age, year, dividend_rate(age, year)) for age in ages for year in range(1, 13)]
    pl.DataFrame(scale, ["issue_age", "policy_year", "rate"], orient="row").write_csv(
        "dividends.csv"
    )
    Path("rop_cash.csv").write_text("policy_year,rate\n1,0\n2,4\n")

    def run(heading, *command):
        block = re.search(rf"# {heading}\n.*?```toml\n(.*?)```", PAGE, re.DOTALL)[1]
        Path("run.toml").write_text(BASIS + block)
        code, printed = jaxins(*command, "--run", "run.toml", "--out", "out.csv", "--strict")
        assert code == 0, printed
        return pl.read_csv("out.csv")

    return run


def by_hand(policy, payments):
    rates = lambda year: RATES[policy["issue_age"] + year], lambda _: 0.06
    return by_event.values(policy, payments, *rates)


def at_risk(p):
    return max(p.cover - 250_000, 0)


EXAMPLES = {
    "Quota share": {
        "ceded_premiums": ("due_date", lambda p: 0.3 * p.premium),
        "recoveries": ("death", lambda p: -0.3 * p.cover),
    },
    "Yearly renewable reinsurance": {
        "yrt_premiums": ("due_date", lambda p: yrt(p.age) * at_risk(p) / 1000),
        "recoveries": ("death", lambda p: -at_risk(p)),
    },
    "Return of premium": {
        "refund": ("expiry", lambda p: p.term * p.premium),
        "early_refund": ("lapse", lambda p: p.year * p.premium * max(p.year - 5, 0) / p.term),
    },
    "Commission with clawback": {
        "commission": ("issue", lambda p: 0.8 * p.premium),
        "clawback": ("lapse", lambda p: -p.premium * {1: 0.8, 2: 0.4}.get(p.year, 0)),
    },
    "A dividend scale": {
        "dividends": ("year_end", lambda p: dividend_rate(p.issue_age, p.year) * p.cover / 1000)
    },
}


@pytest.mark.parametrize("heading", EXAMPLES)
def test_an_examples_values(example, heading):
    BOOK.write_csv("book.csv")
    found = example(heading, "value", "book.csv")
    assert ("value_gross" in found.columns) == ("recoveries" in EXAMPLES[heading])
    for row, policy in zip(found.iter_rows(named=True), BOOK.iter_rows(named=True), strict=True):
        expected = by_hand(policy, EXAMPLES[heading])
        for name in EXAMPLES[heading]:
            assert row[f"pv_{name}"] == pytest.approx(expected[name], rel=1e-10, abs=1e-9)
        assert row["value"] == pytest.approx(expected["value"], rel=1e-10)
        if "value_gross" in row:
            assert row["value_gross"] == pytest.approx(by_hand(policy, {})["value"], rel=1e-10)


def test_a_card_solves_the_level_premium_before_a_tables(example):
    options = "--ages", "30,45", "--frequency", "annual"
    card = example("A level premium, and then a table's", "rates", *options)
    later = {"later": ("due_date", lambda p: -(p.year > 10) * art(p.age) * p.cover / 1000)}
    for age, rate in card.select("issue_age", "rate").rows():
        policy = {"issue_age": age, "sum_insured": 1000, "term": 30, "premium_term": 10}
        free, paying = (
            by_hand(policy | {"frequency": 1, "premium": x}, later)["value"] for x in (0, 1)
        )
        assert rate == pytest.approx(-free / (paying - free), rel=1e-9)


def test_the_products(example):
    book = BOOK.drop("term", "frequency").with_columns(
        product=pl.Series(["ROP20", "END15", "ROP20"])
    )
    book.write_csv("book.csv")
    found = example("Products", "value", "book.csv")
    tax = {"tax": ("due_date", lambda p: 0.02 * p.premium)}
    for value, policy in zip(found["value"], book.iter_rows(named=True), strict=True):
        terms, payments = {"term": 15}, {"endowment": ("expiry", lambda p: p.sum_insured)}
        if policy["product"] == "ROP20":
            terms = {"term": 20, "surrender_values": [0, 0.004 * policy["sum_insured"]]}
            payments = {
                "refund": ("expiry", lambda p: 20 * p.premium),
                "commission": ("due_date", lambda p: p.premium * (0.9 if p.year == 1 else 0.05)),
            }
        expected = by_hand(policy | terms | {"frequency": 12}, payments | tax)["value"]
        assert value == pytest.approx(expected, rel=1e-10)
