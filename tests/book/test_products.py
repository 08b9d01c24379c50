"""A contract for each product code, and the columns and tables that payments read."""

import numpy as np
import polars as pl
import pytest

import jaxins as ji
from jaxins.book.methods.choice import Method, method_for
from jaxins.book.options import Options
from jaxins.book.portfolio import Portfolio
from jaxins.pricing.payments import BuiltIn
from jaxins.pricing.specification import built_in

BASIS = ji.anchored_basis(0.004, 0.06, 0.04)
CASH = pl.DataFrame({"policy_year": [1, 2, 3], "rate": [0.0, 2.0, 5.0]})
PRODUCTS = {
    "ROP20": ji.Contract(
        frequency=12,
        term=20,
        premium_expense=[0.9, 0.05],
        rates={"surrender_values": CASH},
        payments={
            "refund": ji.Payment("expiry", "premiums_paid"),
            "commission": ji.Payment("issue", "0.5 * premium", kind="expense"),
        },
    ),
    "T10": ji.Contract(
        frequency=1,
        term=10,
        lapse_timing="due_dates",
        expense_inflation=0.02,
        policy_expense=50,
        payments={"commission": ji.Payment("due_date", "share * premium / (term - 9)", "expense")},
        columns={"share": [0.4, 0.1]},
    ),
    "101": ji.Contract(frequency=4, premium_term=9, term=9, maturity_benefit=1000),
}
BOOK = pl.DataFrame(
    {
        "product": ["ROP20", "t10 ", "101", "T10", "ROP20"],
        "issue_age": [30, 40, 50, 45, 33],
        "sum_insured": [1e5, 2e5, 5e4, 3e5, 8e4],
        "premium": [900.0, 1000.0, 400.0, 1600.0, 700.0],
        "duration": [0.0, 3.5, 2.0, 0.0, 19.9],
        "share": [None, None, "no number", "25%", None],
    }
)
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(premium.term|payment commission) changes nothing"
)


def alone(job, code, **options):
    rows = BOOK.with_row_index().filter(
        pl.col("product").str.strip_chars().str.to_uppercase() == code
    )
    own = rows.drop("index", "product", *([] if code == "T10" else ["share"]))
    return rows["index"].to_list(), job(BASIS, own, contract=PRODUCTS[code], **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "columns"),
    [(ji.value_portfolio, "^(value|pv_.*)$"), (ji.price_portfolio, "^(break_even|expected).*$")],
)
@pytest.mark.slow
def test_each_policy_has_the_results_of_its_product_alone(job, columns):
    together = job(BASIS, BOOK, contract=PRODUCTS).select(columns)
    for code in PRODUCTS:
        rows, found = alone(job, code)
        for name in together.columns:
            expected = found[name] if name in found.columns else 0.0
            np.testing.assert_allclose(together[name][rows], expected, rtol=1e-9, err_msg=name)


@pytest.mark.slow
def test_cash_flows_by_product_are_those_of_each_alone():
    split = ji.portfolio_cash_flows(BASIS, BOOK, contract=PRODUCTS, by="product")
    assert split.columns[:2] == ["product", "period"]
    assert split.columns[-3:] == ["refund", "commission", "net_cash_flow"]
    for code in PRODUCTS:
        expected = alone(ji.portfolio_cash_flows, code)[1]
        own = split.filter(pl.col("product").str.to_uppercase() == code).select(expected.columns)
        np.testing.assert_allclose(own, expected, rtol=1e-10, atol=1e-9)


@pytest.mark.slow
def test_book_value_replaces_a_payment_only_for_the_policies_that_have_it():
    valued = ji.value_portfolio(BASIS, BOOK, contract=PRODUCTS)
    book = ji.prepare_book(BASIS, BOOK, contract=PRODUCTS)
    halved = ji.book_value(
        BASIS, book, payments={"refund": ji.Payment("expiry", "premiums_paid / 2")}
    )
    np.testing.assert_allclose(halved, valued["value"] + valued["pv_refund"] / 2, rtol=1e-10)
    with pytest.raises(ji.InputError, match="the payment fee reads nothing, which is not known"):
        ji.book_value(BASIS, book, payments={"fee": ji.Payment("death", "nothing")})


@pytest.mark.slow
@pytest.mark.slow
def test_a_card_has_rates_for_each_product():
    card = ji.rate_card(BASIS, [40], contract=PRODUCTS, by={"product": ["ROP20", "T10"]})
    for code, rate in card.select("product", "rate").rows():
        assert rate == pytest.approx(ji.rate_card(BASIS, [40], contract=PRODUCTS[code])["rate"][0])


def problems(book, **options):
    return ji.check_portfolio(BASIS, book, **options).policies["problem"].to_list()


def test_a_code_that_is_not_defined_is_a_bad_row():
    book = BOOK.with_columns(product=pl.Series(["ROP20", "T10", "101", "T15", None]))
    assert problems(book, contract=PRODUCTS)[2:] == [
        None,
        "product must be one of ROP20, T10, 101, but is 'T15'",
        "product must be one of ROP20, T10, 101, but is empty",
    ]
    with pytest.raises(ji.InputError, match="product"):
        problems(BOOK.drop("product"), contract=PRODUCTS)
    with pytest.raises(ji.InputError, match="the products A and a have the same code"):
        problems(BOOK, contract={"A": ji.Contract(), "a": ji.Contract()})


SIMPLE = {"issue_age": [40, 41], "sum_insured": [1e5, 1e5], "premium": [500, 600], "term": [5, 5]}


def with_payment(formula, on="issue", book=SIMPLE, **options):
    return ji.value_portfolio(BASIS, book, payments={"own": ji.Payment(on, formula)}, **options)


@pytest.mark.parametrize(
    ("header", "cells", "name", "expected"),
    [
        ("Retention (000s)", [250, 1], "retention", 250_000),
        ("share (%)", [40, 1], "share", 0.4),
        ("share_pct", [40, 1], "share_pct", 40),
        ("share", ["40%", "1%"], "share", 0.4),
        ("loading (per 1000)", [3, 1], "loading", 3),
        ("monthly_fee", [3, 1], "monthly_fee", 3),
        ("is_ceded", [True, False], "is_ceded", 1),
    ],
)
def test_a_columns_unit_is_applied_once(header, cells, name, expected):
    assert with_payment(name, book=SIMPLE | {header: cells})["pv_own"][0] == pytest.approx(expected)


def test_a_threshold_holds_at_the_very_premium():
    amounts = np.random.default_rng(0).integers(10_000, 900_000, 500)
    book = pl.DataFrame({"sum_insured": amounts, "issue_age": 40, "premium": 1200, "term": 1})
    np.testing.assert_allclose(with_payment("premium == 1200", book=book)["pv_own"], 1)


@pytest.mark.slow
def test_what_a_payment_cannot_read_or_work_out_is_named():
    with pytest.raises(ji.InputError, match=r"own reads retension.*write retention if you mean"):
        with_payment("retension", book=SIMPLE | {"retention": [1, 2]})
    with pytest.raises(ji.InputError, match="no payment reads the surender_values table"):
        with_payment("1", rates={"surender_values": CASH})
    blank = with_payment("extra", book=SIMPLE | {"extra": [1, None]})
    assert blank["problem"].to_list() == [None, "extra is empty, and a payment reads it"]

    payments = {"own": ji.Payment("death", "1 / (age - 45)")}
    expected = [None, "the payment own is not a finite number in policy year 5"]
    for found in (
        ji.value_portfolio(BASIS, SIMPLE, payments=payments),
        ji.price_portfolio(BASIS, SIMPLE, payments=payments),
        ji.stress(BASIS, SIMPLE, payments=payments).policies,
        ji.check_portfolio(BASIS, SIMPLE, payments=payments).policies,
    ):
        assert found["problem"].to_list() == expected and found["status"][1] == "invalid_input"
    assert ji.prepare_book(BASIS, SIMPLE, payments=payments).problems == {1: expected[1]}


@pytest.mark.parametrize(
    ("book", "options", "message"),
    [
        ({"premium": [0, 500]}, {"own": ("expiry", "premiums_paid")}, "premiums_paid is 0"),
        ({"premiums_paid": [9, 9]}, {"own": ("death", "premiums_paid")}, "is not the column"),
        ({"duration": [1, 2]}, {"own": ("issue", 5)}, "payment own changes nothing"),
        ({"term": [None, None]}, {"own": ("expiry", 5)}, "no policy that has it has a term"),
    ],
)
def test_a_payment_that_may_not_do_as_meant_is_warned_of(book, options, message):
    payments = {name: ji.Payment(*x) for name, x in options.items()}
    warnings = ji.check_portfolio(BASIS, SIMPLE | book, payments=payments).warnings
    assert any(message in warning for warning in warnings), warnings


def test_a_defined_product_is_not_guessed_from_its_code():
    book = SIMPLE | {"product": ["END5", "XYZ"]}
    products = {"END5": ji.Contract(), "XYZ": ji.Contract(), "SPARE": ji.Contract()}
    with pytest.warns(ji.InputWarning) as caught:
        found = ji.value_portfolio(BASIS, book, contract=products)
    first, second = sorted(str(warning.message) for warning in caught)
    assert "'END5' looks like an endowment" in first and "SPARE served no row" in second
    assert found["pv_maturities"].to_list() == [0, 0]


def test_a_table_may_start_late_if_no_year_that_counts_reads_it_earlier():
    rates = {"art": pl.DataFrame({"attained_age": range(43, 50), "rate": 2.0})}
    found = with_payment("where(year > 2, art, 0)", "due_date", rates=rates)
    assert found["problem"].to_list() == [
        "the payment own reads the art table, which has no rate for policy year 3, "
        "at attained age 42",
        None,
    ]
    level = with_payment("where(year > 2, 2, 0)", "due_date")
    assert found["pv_own"][1] == pytest.approx(level["pv_own"][1])
    in_force = with_payment("art", "due_date", SIMPLE | {"duration": [3, 2]}, rates=rates)
    assert in_force["status"].to_list() == ["ok", "ok"]


def test_an_age_that_nobody_reaches_does_not_matter_whoever_else_is_there():
    basis = ji.anchored_basis(ji.read_table("soa:1136"), None, 0.04)
    book = pl.DataFrame({"issue_age": [70, 20], "sum_insured": 1e5, "premium": 3000.0})
    payments = {"own": ji.Payment("death", "1000 / (130 - age)")}
    alone, beside = (ji.value_portfolio(basis, x, payments=payments) for x in (book[:1], book))
    assert beside["pv_own"][0] == pytest.approx(alone["pv_own"][0], rel=1e-12)
    assert ji.prepare_book(basis, book, payments=payments).problems == {}


@pytest.mark.slow
def test_a_new_policy_that_leaves_in_a_mass_has_no_commission_to_give_back():
    commission = {"commission": ji.Payment("issue", "0.8 * premium", kind="expense")}
    clawback = {"clawback": ji.Payment("lapse", "-500 * (year == 1)", kind="expense")}
    book = SIMPLE | {"duration": [0.0, 0.5]}
    found = ji.stress(BASIS, book, payments=commission | clawback).policies
    expected = 0.4 * (np.array([0, -500]) - found["liability"].to_numpy())
    np.testing.assert_allclose(found["loss_mass_lapse"], expected, rtol=1e-10)


@pytest.mark.slow
def test_a_past_year_is_named_when_a_job_reads_it():
    payments = {"own": ji.Payment("lapse", "100 / (year - 1)")}
    found = ji.stress(BASIS, SIMPLE | {"duration": [1, 2]}, payments=payments).policies
    expected = "the payment own is not a finite number in policy year 1"
    assert found["problem"].to_list() == [expected, None]


def test_what_every_contract_replaces_is_warned_of():
    own = {"payments": {"own": ji.Payment("death", 1)}, "rates": {"surrender_values": CASH}}
    assert ji.check_portfolio(BASIS, SIMPLE, contract=ji.Contract(**own), **own).warnings == [
        f"the {what} changes nothing, as every contract has its own of that name"
        for what in ("payment own", "rate table surrender_values")
    ]


def test_the_kernel_refuses_a_built_in_payment_that_it_does_not_know(monkeypatch):
    monkeypatch.setitem(built_in(), "tax", BuiltIn("due_date", "0.1 * premium", kind="benefit"))
    book = {"issue_age": [40], "sum_insured": [1e5]}
    (group,) = Portfolio.of(ji.load_basis("standard"), book, None, Options()).groups
    assert method_for("premium", group.assumptions, group.rows) == [Method.SOLVER]
    monkeypatch.undo()
    assert method_for("premium", group.assumptions, group.rows) == [Method.KERNEL]


def test_a_premium_term_that_is_not_stated_is_the_term():
    found = with_payment("premium_term", book=SIMPLE | {"premium_term": [None, 3]})
    assert found["pv_own"].to_list() == pytest.approx([5, 3])


def test_one_thing_that_is_stated_twice_is_noticed():
    endowment = {"endowment": ji.Payment("expiry", "sum_insured")}
    book = SIMPLE | {"maturity_benefit": [1e5, 0]}
    (warning,) = ji.check_portfolio(BASIS, book, payments=endowment).warnings
    assert "comes on top of a maturity benefit of the sum insured (1 row)" in warning
    with pytest.raises(ji.InputError, match="yrt is both a column and a rate table"):
        with_payment("yrt", rates={"yrt": CASH}, contract=ji.Contract(columns={"yrt": 3}))
    with pytest.raises(ji.InputError, match="own, Own differ only in case"):
        with_payment("1", contract=ji.Contract(payments={"Own": ji.Payment("death", 1)}))
