"""A book in force, against a plain calculation that follows each policy from date to date."""

import functools

import by_hand
import by_period
import numpy as np
import polars as pl
import pytest
from cases import DATA, MODEL

import jaxins as ji

pytestmark = pytest.mark.slow

SPOTS = [0.01, 0.015, 0.025, 0.03]
TERMS = {
    "initial_expense": 300.0,
    "claim_expense": 150.0,
    "policy_expense": [60.0, 40.0],
    "premium_expense": [0.5, 0.04],
    "surrender_values": [0.0, 200.0, 900.0],
    "expense_inflation": 0.03,
}
TABLES = by_hand.select_rates(3265, 50), by_hand.lapse_rates(1539)


@functools.cache
def basis_of(interest=0.04, **options):
    tables = ji.read_table("soa:3265"), ji.read_table("soa:1539")
    return ji.anchored_basis(*tables, SPOTS if interest == "curve" else interest, **options)


def random_book(seed, size=30, frequencies=(1, 2, 4, 12), sub_month=True):
    random = np.random.default_rng(seed)
    months = random.integers(-30, 118, size) + sub_month * random.choice([0, 0, 0.37], size)
    return pl.DataFrame(
        {
            "issue_age": 50,
            "sum_insured": random.uniform(1e4, 1e6, size),
            "premium": random.uniform(100, 5000, size),
            "policy_count": random.uniform(0, 5, size),
            "term": random.choice([10, 25], size),
            "premium_term": random.choice([5, 25], size),
            "maturity_benefit": random.choice([0, 5e4], size),
            "duration": np.append([0.0, 3.0], months[2:] / 12),
            "frequency": random.choice(frequencies, size),
            "lapse_timing": random.choice(["continuous", "due_dates"], size),
            "claim_timing": random.choice(["end", "middle", "start"], size),
        }
    )


def flows_of(row, tables=TABLES, terms=TERMS):
    return list(by_period.payments(*tables, row["premium"], terms | row, row["duration"]))


def assert_values(found, expected):
    for name in expected[0]:
        column = found[name if name == "value" else f"pv_{name}"]
        np.testing.assert_allclose(column, [x[name] for x in expected], 1e-10, 1e-8, err_msg=name)


def assert_flows(found, book):
    expected = {name: np.zeros(found.height) for name in by_period.PARTS}
    for row in book.filter(pl.col("policy_count") > 0).iter_rows(named=True):
        for kind, time, amount, point in flows_of(row):
            expected[kind][by_period.month_of(time, point)] += row["policy_count"] * amount
    for name, amounts in expected.items():
        np.testing.assert_allclose(found[name], amounts, 1e-9, 1e-7, err_msg=name)


@pytest.mark.parametrize("curve_from", [None, "valuation", "issue"])
def test_present_values_on_any_date_and_with_any_timing(curve_from):
    book = random_book(0, frequencies=(1, 2, 4, 12, 52))
    basis = basis_of("curve" if curve_from else 0.04)
    found = ji.value_portfolio(basis, book, contract=ji.Contract(**TERMS), curve_from=curve_from)
    spots, expected = SPOTS if curve_from else [0.04], []
    for row in book.iter_rows(named=True):
        start = max(row["duration"], 0) * (curve_from == "issue")

        def discount(time, start=start):
            return by_hand.discount(spots, start + time) / by_hand.discount(spots, start)

        expected.append(by_period.present_values(flows_of(row), discount))
    assert_values(found, expected)


def crowded_book(seed, size=400):
    """So many policies have each timing that they share their weights, and many a duration too."""
    random = np.random.default_rng(seed)
    return random_book(seed, size, frequencies=(1, 12)).with_columns(
        duration=random.choice([-1.25, 0, 0.04, 2, 3 + 5 / 12, 9.99], size),
        policy_count=random.choice([0, 0.5, 3], size),
        claim_timing=pl.lit("middle"),
    )


def test_policies_that_share_weights_are_valued_and_stressed_as_they_are_alone():
    book, contract = crowded_book(4), ji.Contract(**TERMS)
    found = ji.value_portfolio(basis_of(), book, contract=contract).head(40)
    rows = book.head(40).iter_rows(named=True)
    assert_values(found, [by_period.present_values(flows_of(row)) for row in rows])
    together, alone = (
        ji.stress(basis_of(), x, contract=contract).policies.select("^loss_.*$").head(12)
        for x in (crowded_book(4, 2000), crowded_book(4, 2000).head(12))
    )
    np.testing.assert_allclose(together, alone, 1e-9, 1e-8)


def test_policies_that_differ_only_in_amounts_have_the_sum_of_their_cash_flows():
    book = crowded_book(5)
    found = ji.portfolio_cash_flows(basis_of(), book, step="month", contract=ji.Contract(**TERMS))
    assert_flows(found, book)


def test_continuous_payments_are_the_limit_of_frequent_ones():
    book = random_book(1).drop("frequency", "lapse_timing", "claim_timing")
    book = book.with_columns(duration=(12 * pl.col("duration")).round() / 12)
    found = ji.value_portfolio(basis_of("curve"), book, contract=ji.Contract(**TERMS)).head(4)
    for row in found.iter_rows(named=True):
        coarse, fine = (
            by_period.present_values(
                flows_of(row | {"frequency": m}), lambda t: by_hand.discount(SPOTS, t)
            )
            for m in (600, 1200)
        )
        assert row["value"] == pytest.approx(2 * fine["value"] - coarse["value"], rel=1e-6)


@pytest.mark.parametrize("monthly", [False, True])
def test_cash_flows_by_month_and_lives_that_add_up(monthly):
    book = random_book(2, frequencies=(12,), sub_month=False) if monthly else random_book(2)
    found = ji.portfolio_cash_flows(basis_of(), book, step="month", contract=ji.Contract(**TERMS))
    assert_flows(found, book)
    today, later = (
        book.filter((pl.col("duration") < 0) == x)["policy_count"].sum() for x in (False, True)
    )
    assert (found["in_force"][0], found["issued"].sum()) == pytest.approx((today, later))
    assert found.select("deaths", "lapses", "expiries").to_numpy().sum() == pytest.approx(
        today + later
    )
    yearly = ji.portfolio_cash_flows(basis_of(), book, contract=ji.Contract(**TERMS))
    np.testing.assert_allclose(yearly["in_force"], found["in_force"][::12], 1e-9)
    assert yearly["net_cash_flow"].sum() == pytest.approx(found["net_cash_flow"].sum())


def test_deaths_are_counted_when_they_happen_and_lapses_when_they_are_due():
    policy = {"issue_age": [40], "sum_insured": [1.0], "premium": [0.0], "duration": [0.25]}
    contract = ji.Contract(frequency=1, term=2, lapse_timing="due_dates")
    basis = ji.anchored_basis(0.1, 0.2, 0.0, elasticity=0.0)
    found = ji.portfolio_cash_flows(basis, policy, step="month", contract=contract)
    months = np.arange(21)
    np.testing.assert_allclose(
        found["in_force"], 0.9 ** (months / 12) * 0.8 ** (months >= 9), 1e-10
    )
    assert np.flatnonzero(found["claims"] > 1e-12).tolist() == [8, 20]


def test_discounted_cash_flows_give_the_value_for_whole_life_away_from_the_reference():
    book = random_book(3, frequencies=(12,), sub_month=False).drop("term", "maturity_benefit")
    basis, contract = basis_of(reference_rate=0.01), ji.Contract(surrender_values=500.0)
    book = book.drop("claim_timing")
    flows = ji.portfolio_cash_flows(basis, book, step="month", contract=contract)
    start = 1.04 ** (-flows["period"].to_numpy() / 12)
    total = (
        start
        @ (
            flows["premiums"] - (flows["claims"] + flows["surrenders"]) / 1.04 ** (1 / 12)
        ).to_numpy()
    )
    found = ji.value_portfolio(basis, book, contract=contract)
    assert total == pytest.approx((found["value"] * found["policy_count"]).sum(), rel=1e-9)


def test_a_value_rolled_forward_a_period_meets_the_next():
    months, deaths, lapses = np.arange(13, 40), *TABLES
    book = {
        "issue_age": 0 * months + 50,
        "sum_insured": 0 * months + 1e5,
        "premium": 0 * months + 600,
    }
    contract = ji.Contract(frequency=12, term=10, lapse_timing="due_dates", surrender_values=80.0)
    values = ji.value_portfolio(basis_of(), book | {"duration_months": months}, contract=contract)[
        "value"
    ]
    q, w = (1 - (1 - np.array(x)[months[:-1] // 12]) ** (1 / 12) for x in (deaths, lapses))
    rolled = (values[:-1].to_numpy() - 50) * 1.04 ** (1 / 12) + 1e5 * q + 80 * (1 - q) * w
    np.testing.assert_allclose(rolled, (1 - q) * (1 - w) * values[1:].to_numpy(), 1e-10)


def test_policies_that_have_ended_are_worth_nothing_in_every_job():
    book = random_book(0, 4).with_columns(
        duration=pl.Series([10, 30, 2, 3]), term=10, maturity_benefit=pl.Series([9, 0, 0, 0])
    )
    for frame, column in (
        (ji.value_portfolio(basis_of(), book), "value"),
        (ji.price_portfolio(basis_of(), book), "expected_return"),
        (ji.stress(basis_of(), book).policies, "loss_mortality"),
    ):
        assert frame["status"].to_list() == ["matured", "expired", "ok", "ok"]
        assert (frame[column] == 0).to_list() == [True, True, False, False]
    assert ji.book_value(basis_of(), ji.prepare_book(basis_of(), book))[:2].tolist() == [0, 0]


def test_every_job_takes_the_same_conventions():
    book = random_book(4, 6, frequencies=(4,)).drop("claim_timing", "lapse_timing")
    basis = basis_of("curve")
    options = {
        "contract": ji.Contract(**TERMS, lapse_timing="due_dates", claim_timing="middle"),
        "curve_from": "valuation",
    }
    values = ji.value_portfolio(basis, book, **options)["value"]
    priced = ji.price_portfolio(basis, book, **options)
    stressed = ji.stress(basis, book, **options).policies
    for found in (
        priced["expected_return"],
        -stressed["liability"],
        ji.book_value(basis, ji.prepare_book(basis, book, **options)),
    ):
        np.testing.assert_allclose(found, values, 1e-10)
    even = book.with_columns(
        premium=priced["break_even_premium"], reference_premium="premium", duration=0
    )
    at_issue = ji.value_portfolio(basis, even, contract=options["contract"])["value"]
    np.testing.assert_allclose(at_issue, 0, atol=1e-5)

    found = ji.sensitivities(basis, book, parameters=["policy_expense"], **options)
    dearer = options | {
        "contract": ji.Contract(
            **TERMS | {"policy_expense": [60.0, 41.0]},
            lapse_timing="due_dates",
            claim_timing="middle",
        )
    }
    rise = ji.value_portfolio(basis, book, **dearer)["value"] - values
    np.testing.assert_allclose(found.matrix("value")[:, 1], rise, 1e-7)
    assert found.total.filter(entry="year 2")["value"][0] == pytest.approx(
        (rise * book["policy_count"]).sum()
    )

    row = book.row(5, named=True) | {"lapse_timing": "due_dates", "claim_timing": "middle"}
    shocked = flows_of(row, ([1.15 * q for q in TABLES[0]], TABLES[1]))
    expected = by_period.present_values(shocked, lambda time: by_hand.discount(SPOTS, time))[
        "value"
    ]
    assert stressed["loss_mortality"][5] == pytest.approx(values[5] - expected, rel=1e-8)


def test_one_contract_has_the_same_conventions():
    terms = TERMS | {
        "sum_insured": 1e5,
        "frequency": 4,
        "term": 20,
        "lapse_timing": "due_dates",
        "claim_timing": "start",
    }
    model, solver, premium = basis_of().model_for(50, contract := ji.Contract(**terms))
    flows = list(by_period.payments(*TABLES, premium, terms))
    assert by_period.present_values(flows)["value"] == pytest.approx(0, abs=1e-7)
    found = ji.cash_flows(model, contract, premium, solver=solver)
    assert float(found.reserve[0]) == pytest.approx(0, abs=1e-7)
    assert float(found.expenses.sum()) == pytest.approx(
        by_period.present_values(flows, lambda _: 1)["expenses"]
    )


def test_a_model_is_valued_between_anniversaries_on_its_annual_rates():
    basis = ji.attained_age_basis(table := ji.read_table("soa:3265"), 0.05, 0.04)
    policy = {
        "issue_age": 50,
        "sum_insured": 1e5,
        "premium": 700.0,
        "frequency": 4,
        "term": 20,
        "duration": 2.3,
    }
    tables = table.by_age[50 - table.first_age :], [0.05] * 20
    expected = by_period.present_values(flows_of(policy, tables, {}))["value"]
    assert ji.price_portfolio(basis, pl.DataFrame([policy]))["expected_return"][0] == pytest.approx(
        expected, rel=1e-9
    )


def rate_table(ages, years, rate):
    return pl.DataFrame(
        [(age, year + 1, float(rate(age, year))) for age in ages for year in range(years)],
        ["issue_age", "policy_year", "rate"],
        orient="row",
    )


@pytest.mark.parametrize("name", ["surrender_values", "benefit", "premium"])
def test_rate_tables_and_their_missing_keys(name):
    per_thousand = {
        "surrender_values": lambda age, year: 12 * year + age / 10,
        "benefit": lambda age, year: 1000 - 50 * year,
        "premium": lambda age, year: age / 20 * 1.1**year,
    }[name]
    table = rate_table([49, 50, 52], 20, per_thousand).filter(
        (pl.col("issue_age") < 52) | (pl.col("policy_year") != 3)
    )
    policy = {"sum_insured": 2e5, "frequency": 1, "duration": 4.5} | (
        {} if name == "surrender_values" else {"term": 20}
    )
    book = pl.DataFrame([policy | {"issue_age": age} for age in (50, 51, 52)])
    book = book if name == "premium" else book.with_columns(premium=900.0)
    found = ji.value_portfolio(
        basis_of(), book, rates={name: table}, policy_fee=75.0 * (name == "premium")
    )
    amounts = [200 * per_thousand(50, year) for year in range(20)]
    own = {
        "surrender_values": {"surrender_values": amounts},
        "benefit": {"benefit_schedule": [x / 2e5 for x in amounts]},
        "premium": {"premium": [x + 75 for x in amounts]},
    }[name]
    assert_values(
        found.head(1),
        [by_period.present_values(flows_of({"premium": 900.0} | policy | own, terms={}))],
    )
    assert found["problem"][1:].to_list() == [
        f"the {name} table has no rate for issue_age {key}" for key in ("51", "52, policy_year 3")
    ]


@pytest.mark.parametrize("scale", [0.015, "soa:2583", "soa:3608"])
def test_improvement_and_flat_extras(scale, tmp_path):
    improvement = scale if scale == 0.015 else ji.read_improvement(scale)
    ji.save_basis(
        basis_of.__wrapped__(improvement=improvement, table_year=2015), tmp_path / "basis.toml"
    )

    def fall(age, year):
        if scale == 0.015:
            return scale
        column = (
            0
            if improvement.first_year is None
            else min(year - improvement.first_year, improvement.rates.shape[1] - 1)
        )
        return improvement.rates[age - improvement.first_age, column]

    deaths = [
        TABLES[0][t] * np.prod([1 - fall(50 + t, year) for year in range(2016, 2021 + t)]) + 0.002
        for t in range(25)
    ]
    policy = {
        "issue_age": 50,
        "sum_insured": 1e5,
        "premium": 700.0,
        "frequency": 12,
        "term": 25,
        "flat_extra": 2.0,
    }
    basis = ji.load_basis(tmp_path / "basis.toml")
    frame = pl.DataFrame([policy | {"duration": 5.5}])
    found = ji.value_portfolio(basis, frame, valuation_date="2025-12-31")
    assert_values(
        found,
        [by_period.present_values(flows_of(frame.row(0, named=True), (deaths, TABLES[1]), {}))],
    )
    with pytest.raises(ji.InputError, match="needs --valuation-date"):
        ji.value_portfolio(basis, frame)


def test_a_curve_by_month_and_the_second_basis_format(tmp_path):
    (tmp_path / "curve.csv").write_text("term,rate\n0,0\n0.0833,0.01\n0.5,0.02\n2,0.03\n")
    curve = ji.read_curve(tmp_path / "curve.csv")
    forward = (1.03**2 / 1.02**0.5) ** (1 / 1.5)
    expected = [1.01 ** (-1 / 12), 1.02**-0.5, 1.03**-2, 1.03**-2 * forward**-7.5]
    np.testing.assert_allclose(
        np.exp(curve.log_discount(np.array([1 / 12, 0.5, 2, 9.5]))), expected, 1e-12
    )
    basis = ji.anchored_basis(0.01, 0.05, curve, improvement=0.01, table_year=2015)
    stored = ji.load_basis(DATA / "basis_v2_tables.toml")
    ji.save_basis(stored, tmp_path / "again.toml")
    assert (tmp_path / "again.toml").read_text() == (DATA / "basis_v2_tables.toml").read_text()
    policy = {"issue_age": [40], "sum_insured": [1e3], "premium": [9.0], "duration": [1.25]}
    old, new = (
        ji.value_portfolio(b, policy, valuation_date="2025-06-30")["value"] for b in (stored, basis)
    )
    np.testing.assert_allclose(old, new, 1e-12)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"lapse_timing": ["due dates"]}, {}, "need due dates"),
        ({"claim_timing": ["later"]}, {}, "claim_timing must be one of"),
        ({"flat_extra": [2.0]}, {}, "needs a basis of tables"),
        ({"duration_months": [1e5]}, {}, "duration_months must be"),
        (
            {"issue_date": ["31/12/2020"]},
            {"valuation_date": "2025-01-01"},
            "issue_date must be a date",
        ),
    ],
)
def test_bad_rows_are_named(columns, options, message):
    policy = {"issue_age": [40], "sum_insured": [1e3], "premium": [9.0]} | columns
    assert message in ji.value_portfolio(MODEL, policy, **options)["problem"][0]
