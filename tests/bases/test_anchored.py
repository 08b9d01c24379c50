"""A company's tables are reproduced at the reference premium, and selection acts away from it."""

import functools

import by_hand
import numpy as np
import polars as pl
import pyliferisk
import pytest
from cases import soa_rates, sult_rates

import jaxins as ji

pytestmark = pytest.mark.slow

SPOTS = [0.01, -0.005, 0.02, 0.03, 0.035]
PRODUCTS = {
    "whole life": {},
    "limited pay": {"premium_term": 15},
    "term": {"term": 20},
    "endowment": {"term": 20, "maturity_benefit": 1e5},
}
LOADS = {
    "initial_expense": 400.0,
    "claim_expense": 150.0,
    "profit_margin": 0.04,
    "policy_expense": [60.0, 40.0, 42.0],
    "premium_expense": [0.6, 0.1, 0.03],
    "surrender_values": [0.0, 0.0, 500.0],
}


@functools.cache
def basis_of(interest=0.04, **assumptions):
    tables = ji.read_table("soa:3265"), ji.read_table("soa:1539")
    return ji.anchored_basis(*tables, SPOTS if interest == "curve" else interest, **assumptions)


def contract_of(**terms):
    """With one structure for all products, so that they share compiled programs."""
    return ji.Contract(
        **{"sum_insured": 1e5, "frequency": 1, "term": np.inf, "premium_term": np.inf} | terms
    )


def projection(basis, age, contract, years, **policy):
    model, solver, premium = basis.model_for(age, contract, **policy)
    return premium, ji.cash_flows(model, contract, premium, years, solver)


@pytest.mark.parametrize("assumptions", [{}, {"health_spread": 1.5, "selectivity": 1.0}], ids=str)
def test_both_tables_come_back_at_every_issue_age(assumptions):
    for age in range(18, 91):
        _, flows = projection(basis_of(**assumptions), age, contract_of(), 103)
        tables = by_hand.select_rates(3265, age), by_hand.lapse_rates(1539)
        for found, table in zip((flows.mortality_rate, flows.lapse_rate), tables, strict=True):
            np.testing.assert_allclose(np.asarray(found)[: 121 - age], table[: 121 - age], 1e-10)


def test_a_fractional_age_and_a_multiplier_act_on_the_force_of_mortality():
    _, flows = projection(basis_of(), 45.25, contract_of(), 40, mortality_multiplier=2.0)
    younger, older = (-np.log1p(-np.array(by_hand.select_rates(3265, x)[:40])) for x in (45, 46))
    np.testing.assert_allclose(-np.log1p(-flows.mortality_rate), 1.5 * younger + 0.5 * older, 1e-10)


@pytest.mark.parametrize("product", PRODUCTS)
@pytest.mark.parametrize("table", ["standard ultimate", "2017 CSO"])
def test_premiums_and_reserves_agree_with_pyliferisk(table, product, tmp_path):
    rates = (
        soa_rates(3287, 1)
        if table == "2017 CSO"
        else dict(enumerate(-np.expm1(-sult_rates(range(121)))))
    )
    rates = [rates[age] for age in range(20, 120)] + [1.0]
    pl.DataFrame({"age": range(20, 121), "rate": rates}).write_csv(tmp_path / "table.csv")
    peer = pyliferisk.Actuarial(nt=[20, *(1000 * q for q in rates)], i=0.05)
    terms, age = PRODUCTS[product], 45

    def benefits(t):
        if "term" not in terms:
            return 1e5 * pyliferisk.Ax(peer, age + t)
        return 1e5 * (pyliferisk.AExn if product == "endowment" else pyliferisk.Axn)(
            peer, age + t, 20 - t
        )

    def annuity(t):
        years = terms.get("premium_term", terms.get("term"))
        return (
            pyliferisk.aax(peer, age + t)
            if years is None
            else pyliferisk.aaxn(peer, age + t, max(years - t, 0))
        )

    contract, durations = contract_of(**terms), [0, 1, 10, 19, 20 if "term" in terms else 70]
    model, solver, _ = ji.anchored_basis(
        ji.read_table(tmp_path / "table.csv"), None, 0.05
    ).model_for(age, contract)
    premium = ji.break_even(model, contract, solver).premium
    np.testing.assert_allclose(premium, benefits(0) / annuity(0), rtol=1e-9)
    expected = [benefits(t) - premium * annuity(t) for t in durations]
    np.testing.assert_allclose(
        ji.reserves(model, contract, premium, durations, solver), expected, 1e-9, 1e-6
    )


@pytest.mark.parametrize("product", PRODUCTS)
def test_loaded_monthly_contracts_agree_with_a_projection_by_hand(product):
    terms = {"sum_insured": 1e5, "frequency": 12} | LOADS | PRODUCTS[product]
    tables = by_hand.select_rates(3265, 50), by_hand.lapse_rates(1539), SPOTS
    premium, flows = projection(basis_of("curve"), 50, contract_of(**terms), 20)
    np.testing.assert_allclose(premium, by_hand.break_even(*tables, terms), rtol=1e-10)
    np.testing.assert_allclose(
        flows.net_cash_flow, by_hand.project(*tables, premium, terms)[2][:20], 1e-9
    )
    future = np.array([by_hand.project(*tables, premium, terms, t)[:2] for t in range(20)])
    np.testing.assert_allclose(flows.reserve, future[:, 1] - future[:, 0], rtol=1e-9)


def test_one_frame_may_mix_products_classes_and_policies_in_force():
    male, female = ji.read_table("soa:3265"), ji.read_table("soa:3266")
    basis = ji.anchored_basis({"sex=M": male, "sex=F": female}, ji.read_table("soa:1539"), SPOTS)
    policies = {
        "issue_age": [50, 30, 60, 40, 40, 40, 40, 7],
        "sum_insured": [1e5] * 8,
        "Gender": ["M", "female", "f", "M", "X", "M", "M", "M"],
        "product": ["Whole life", "limited pay", "term", "Endowment", "term", "term", "term", ""],
        "term": [None, None, 20, 20, 20, None, 20, None],
        "premium_term": [None, 15, *[None] * 6],
        "surrender_values": ["0; 0; 500", "", None, "0;0;500", "", "", "0;x", ""],
        "premium": [None, None, None, 3500.0, *[None] * 4],
        "duration": [0, 0, 0, 7, 0, 0, 0, 0],
    }
    priced = ji.price_portfolio(basis, policies, contract=contract_of(**LOADS), curve_from="issue")
    assert priced["status"].to_list() == ["ok"] * 4 + ["invalid_input"] * 4
    for problem, cause in zip(
        priced["problem"][4:], ("sex 'X'", "needs a term", "'0;x'", "issue_age 7"), strict=True
    ):
        assert cause in problem

    def by_hand_for(row):
        deaths = by_hand.select_rates(
            3265 if policies["Gender"][row] == "M" else 3266, policies["issue_age"][row]
        )
        terms = {"sum_insured": 1e5, "frequency": 1} | LOADS | list(PRODUCTS.values())[row]
        return deaths, by_hand.lapse_rates(1539), SPOTS, terms

    expected = [by_hand.break_even(*by_hand_for(row)) for row in range(3)]
    np.testing.assert_allclose(priced["break_even_premium"][:3], expected, rtol=1e-10)
    *tables, terms = by_hand_for(3)
    income, outgo, _ = by_hand.project(*tables, 3500.0, terms, start=7)
    np.testing.assert_allclose(priced["expected_return"][3], income - outgo, rtol=1e-10)


def test_tabulated_prices_agree_with_direct_solves():
    """The last policy's break-even price is beyond the first series' levels."""
    basis, references = basis_of(elasticity=0.8), [500.0, 900.0, 2500.0, 60.0]
    policies = {"issue_age": [45] * 4, "sum_insured": [1e5] * 4, "reference_premium": references}
    contract = contract_of(frequency=None, initial_expense=500.0, surrender_values=300.0)
    priced = ji.price_portfolio(basis, policies | {"premium": [1000.0] * 4}, contract=contract)
    for reference, row in zip(references, priced.iter_rows(named=True), strict=True):
        model, solver, _ = basis.model_for(45, contract, reference_premium=reference)
        zero, value = ji.expected_return(
            model, contract, [row["break_even_premium"], 1000.0], solver
        )
        assert abs(zero) < 1e-6 and row["expected_return"] == pytest.approx(float(value), rel=1e-9)


def repriced(basis, premium=900.0, **terms):
    contract = contract_of(frequency=None, **terms)
    model, solver, _ = basis.model_for(45, contract, reference_premium=premium)
    return ji.reprice(model, contract, premium, [-0.2, 0.0, 0.5], solver)


def test_a_price_rise_raises_lapse_and_the_survivors_mortality():
    result = repriced(basis_of())
    np.testing.assert_allclose([result.lapse_rate[1], result.mortality_ratio[1]], [0.094, 1.0])
    assert np.all(np.diff(result.lapse_rate) > 0.005) and np.all(
        np.diff(result.mortality_ratio) > 1e-3
    )
    assert result.value[2] < result.value_ignoring_selection[2] - 1


def test_with_no_health_spread_there_is_no_selection():
    result = repriced(basis_of(health_spread=0.0))
    np.testing.assert_allclose(result.lapse_rate, 1 - 0.906 ** np.sqrt([0.8, 1.0, 1.5]), rtol=1e-12)
    np.testing.assert_allclose(result.mortality_ratio, 1, rtol=1e-12)
    np.testing.assert_allclose(result.value, result.value_ignoring_selection, rtol=1e-11)


def test_high_elasticity_and_an_initial_expense_can_leave_no_break_even_premium():
    result = repriced(basis_of(elasticity=3.0), initial_expense=6000.0)
    assert result.break_even.status == ji.Status.NO_BREAK_EVEN
    assert result.value.max() < result.best.expected_return < 0
    assert repriced(basis_of(elasticity=0.5), initial_expense=6000.0).break_even.ok


def test_a_price_cannot_change_after_premiums_have_ended():
    contract = contract_of(premium_term=5)
    model, solver, premium = basis_of().model_for(45, contract)
    with pytest.raises(ji.InputError, match="premiums end after year 5"):
        ji.reprice(model, contract, premium, [0.1], solver, from_year=6)
