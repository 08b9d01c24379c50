"""Each main job on one dated book, against plain Python. It also runs with optimisations on."""

import datetime

import by_hand
import by_period
import numpy as np
import polars as pl
import pytest

import jaxins as ji

pytestmark = pytest.mark.optimised

TERMS = {
    "initial_expense": 300.0,
    "claim_expense": 150.0,
    "policy_expense": [60.0, 40.0],
    "premium_expense": [0.5, 0.04],
    "surrender_values": [0.0, 200.0, 900.0],
    "expense_inflation": 0.03,
}
OPTIONS = {"contract": ji.Contract(**TERMS), "valuation_date": "2025-01-01"}
LAPSES = by_hand.lapse_rates(1539)
SIZE = 70  # Enough for a vectorised loop, and for what it leaves over.


@pytest.fixture(scope="module")
def basis():
    return ji.anchored_basis(ji.read_table("soa:3265"), ji.read_table("soa:1539"), 0.04)


@pytest.fixture(scope="module")
def book():
    random = np.random.default_rng(0)
    months = [0, 36, *random.integers(-20, 118, SIZE - 2).tolist()]
    return pl.DataFrame(
        {
            "issue_age": random.choice([35, 50, 62], SIZE),
            "sum_insured": random.uniform(1e5, 1e6, SIZE),
            "premium": random.uniform(500, 5000, SIZE),
            "policy_count": random.uniform(0.5, 5, SIZE),
            "term": random.choice([10, 25], SIZE),
            "premium_term": random.choice([5, 25], SIZE),
            "maturity_benefit": random.choice([0, 5e4], SIZE),
            "issue_date": [datetime.date(2025 + -n // 12, 1 + -n % 12, 1) for n in months],
            "frequency": random.choice([1, 4, 12], SIZE),
            "lapse_timing": random.choice(["continuous", "due_dates"], SIZE),
            "claim_timing": random.choice(["end", "middle", "start"], SIZE),
        }
    )


def flows_of(row, death=lambda rate: rate, lapse=lambda rate: rate, terms=TERMS):
    deaths = [death(rate) for rate in by_hand.select_rates(3265, row["issue_age"])]
    duration = 2025 - row["issue_date"].year - (row["issue_date"].month - 1) / 12
    lapses = [lapse(rate) for rate in LAPSES]
    return by_period.payments(deaths, lapses, row["premium"], terms | row, duration)


def plain_values(book, part="value", interest=0.04, **changes):
    def discount(time):
        return (1 + interest) ** -time

    flows = (flows_of(row, **changes) for row in book.iter_rows(named=True))
    return np.array([by_period.present_values(own, discount)[part] for own in flows])


def test_values(basis, book):
    found = ji.value_portfolio(basis, book, **OPTIONS)
    np.testing.assert_allclose(found["value"], plain_values(book), 1e-10, 1e-8)
    for part in by_period.PARTS:
        np.testing.assert_allclose(found[f"pv_{part}"], plain_values(book, part), 1e-10, 1e-8)


def test_cash_flows(basis, book):
    found = ji.portfolio_cash_flows(basis, book, step="month", **OPTIONS)
    expected = {part: np.zeros(found.height) for part in by_period.PARTS}
    for row in book.iter_rows(named=True):
        for part, time, amount, point in flows_of(row):
            expected[part][by_period.month_of(time, point)] += row["policy_count"] * amount
    for part, amounts in expected.items():
        np.testing.assert_allclose(found[part], amounts, 1e-9, 1e-7, err_msg=part)


def test_stresses(basis, book):
    found = ji.stress(basis, book, {"dearer": ji.Scenario(interest=-0.01)}, **OPTIONS).policies
    shocks = {
        "mortality": {"death": lambda rate: 1.15 * rate},
        "longevity": {"death": lambda rate: 0.8 * rate},
        "lapse_up": {"lapse": lambda rate: 1.5 * rate},
        "lapse_down": {"lapse": lambda rate: max(rate / 2, rate - 0.2)},
        "dearer": {"interest": 0.03},
    }
    base = plain_values(book)
    np.testing.assert_allclose(found["liability"], -base, 1e-10, 1e-8)
    for name, shock in shocks.items():
        expected = base - plain_values(book, **shock)
        np.testing.assert_allclose(found[f"loss_{name}"], expected, 1e-8, 1e-7, err_msg=name)


def test_prices(basis, book):
    """A policy whose reference is its break-even premium has the tables' rates at that price."""
    new = book.with_columns(issue_date=datetime.date(2025, 1, 1))
    at_zero, at_1000 = (plain_values(new.with_columns(premium=pl.lit(x))) for x in (0, 1000))
    expected = 1000 * at_zero / (at_zero - at_1000)
    found = ji.price_portfolio(basis, new.drop("premium"), **OPTIONS)
    np.testing.assert_allclose(found["break_even_premium"], expected, 1e-10)
    # With that reference stated, health is followed at other prices, and the root is sought.
    sought = new.drop("premium").with_columns(reference_premium=expected)
    found = ji.price_portfolio(basis, sought, **OPTIONS)
    np.testing.assert_allclose(found["break_even_premium"], expected, 1e-7)


@pytest.mark.slow
def test_sensitivities(basis, book):
    def with_claim_expense(change):
        return {"terms": TERMS | {"claim_expense": TERMS["claim_expense"] + change}}

    found, counts = ji.sensitivities(basis, book, **OPTIONS).total, book["policy_count"].to_numpy()
    for parameter, changed, step in (
        ("interest", lambda change: {"interest": 0.04 + change}, 1e-5),
        ("claim_expense", with_claim_expense, 10.0),
    ):
        up, down = (counts @ plain_values(book, **changed(x)) for x in (step, -step))
        slope = found.filter(parameter=parameter)["value"].sum()
        assert slope == pytest.approx((up - down) / (2 * step), rel=1e-6), parameter
