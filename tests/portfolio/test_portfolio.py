"""`price_portfolio` against `expected_return`, which shares no recurrence with its fast path."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import REFERENCE, UNIT, ageing_model, reference_model

import jaxins as ji
from jaxins.book.methods import premiums

pytestmark = pytest.mark.slow


def book(count, seed=0):
    random = np.random.default_rng(seed)
    return {
        "policy_id": np.arange(count),
        "issue_age": random.uniform(0, 115, count),
        "sum_insured": random.uniform(1e3, 1e6, count),
        "mortality_multiplier": 10 ** random.uniform(-0.5, 1, count),
    }


@eqx.filter_jit
def unit_returns(model, ages, multipliers, rates):
    def value(age, multiplier, rate):
        parts = model.population.moved(age), model.mortality.rates * multiplier
        own = eqx.tree_at(lambda model: (model.population, model.mortality.rates), model, parts)
        return ji.expected_return(own, UNIT, rate)

    return jax.vmap(value)(ages, multipliers, rates)


def assert_break_even(model, priced):
    assert (priced["status"] == "ok").all()
    sample = priced.sample(60, seed=1, with_replacement=True)
    rates = (sample["break_even_premium"] / sample["sum_insured"]).to_numpy()
    policies = sample["issue_age"].to_numpy(), sample["mortality_multiplier"].to_numpy()
    below, above = (unit_returns(model, *policies, rates * (1 + s * 1e-10)) for s in (-1, 1))
    assert (below < 0).all() and (above > 0).all()


@pytest.fixture
def tuned_path_only(monkeypatch):
    monkeypatch.delattr(premiums, "price_directly")


def with_lapse(lapse):
    return eqx.tree_at(lambda model: model.lapse, ageing_model(), lapse)


OWN_STEPS = ji.StepRate([30.0, 61.5], [0.08, 0.04, 0.01])
TUNED = {
    "point": ageing_model(),
    "no volatility": ageing_model(volatility=0.0),
    "falling": ageing_model(drift=-0.3, volatility=2.0),
    "no drift": ageing_model(drift=0.0),
    "no interest": ageing_model(force=0.0, elasticity=0.0),
    "normal": ageing_model(ji.Normal(0.0, 3.0)),
    "exponential": ageing_model(ji.Exponential(0.3)),
    "no lapse": with_lapse(None),
    "elasticity by step": with_lapse(ji.SaturatingLapse(OWN_STEPS, 0.01, [0.6, 0.3, 0.0], 5.0)),
}


@pytest.mark.parametrize("name", TUNED)
def test_tuned_path_finds_every_zero(name, tuned_path_only):
    assert_break_even(TUNED[name], ji.price_portfolio(TUNED[name], book(5000)))


def test_one_compilation_serves_any_number_of_policies(tuned_path_only, caplog, request):
    model, done = ageing_model(), []
    jax.clear_caches()
    jax.config.update("jax_log_compiles", True)  # In every thread.
    request.addfinalizer(lambda: jax.config.update("jax_log_compiles", False))
    first = ji.price_portfolio(model, book(1))
    assert_break_even(model, first)
    assert_break_even(model, ji.price_portfolio(model, book(9001), progress=done.append))
    assert caplog.text.count("Compiling jit(solve_chunk)") == 1
    assert sum(done) == 9001


def test_level_expenses_stay_on_the_tuned_path(tuned_path_only):
    terms = {"initial_expense": 300.0, "claim_expense": 90.0, "premium_expense": 0.1}
    policies = book(5000) | {
        "policy_expense": np.linspace(0, 80, 5000),
        "profit_margin": [0.05] * 5000,
    }
    model, row = ageing_model(), 4321
    priced = ji.price_portfolio(model, policies, contract=ji.Contract(**terms)).row(row, named=True)
    own = ageing_model(
        ji.Point(priced["issue_age"]),
        mortality=model.mortality.rates * priced["mortality_multiplier"],
    )
    contract = ji.Contract(
        priced["sum_insured"], policy_expense=priced["policy_expense"], profit_margin=0.05, **terms
    )
    np.testing.assert_allclose(
        priced["break_even_premium"], ji.break_even(own, contract).premium, rtol=1e-10
    )


def test_negative_interest_takes_the_careful_path():
    model = ageing_model(force=-0.01)
    assert_break_even(model, ji.price_portfolio(model, book(130)))


def test_the_smallest_of_three_zeros_is_returned():
    name = "three break-even premiums"
    model, _ = reference_model(name)
    policies = {"issue_age": [0.0, 0.3, 0.6, 2.0], "sum_insured": [1.0] * 4}
    found = ji.price_portfolio(model, policies)["break_even_premium"]
    np.testing.assert_allclose(found[0], REFERENCE[name]["break_evens"][0], rtol=1e-10)
    for age, premium in zip(policies["issue_age"], found, strict=True):
        own = eqx.tree_at(lambda model: model.population, model, model.population.moved(age))
        np.testing.assert_allclose(premium, ji.break_even(own, UNIT).premium, rtol=1e-10)


def test_a_bad_policy_fails_alone():
    good = pl.DataFrame(book(6))
    bad = good.with_columns(
        issue_age=good["issue_age"].clone().scatter([1, 2], [np.nan, None]),
        sum_insured=good["sum_insured"].cast(pl.String).scatter([2, 4], ["-5", "lots"]),
    )
    priced, expected = (ji.price_portfolio(ageing_model(), frame) for frame in (bad, good))
    assert priced["status"].to_list() == ["ok", *["invalid_input"] * 2, "ok", "invalid_input", "ok"]
    assert "issue_age" in priced["problem"][2] and "'-5'" in priced["problem"][2]
    np.testing.assert_allclose(
        priced["break_even_premium"],
        np.where(priced["status"] == "ok", expected["break_even_premium"], np.nan),
        rtol=1e-11,
    )


def test_pandas_keeps_its_index_and_all_its_columns():
    frame = pd.DataFrame(book(3) | {"status": ["active"] * 3, "premium": [900.0, None, 50.0]})
    frame.index = [7, 7, 2]
    priced = ji.price_portfolio(ageing_model(), frame)
    assert priced.index.tolist() == [7, 7, 2]
    assert priced["input_status"].tolist() == ["active"] * 3 and set(priced["status"]) == {"ok"}
    ages, multipliers, sums = (
        frame[["issue_age", "mortality_multiplier", "sum_insured"]].to_numpy().T
    )
    expected = sums * unit_returns(
        ageing_model(), ages, multipliers, frame["premium"].to_numpy() / sums
    )
    np.testing.assert_allclose(priced["expected_return"], expected, rtol=1e-11)


def test_no_policies_give_no_rows():
    priced = ji.price_portfolio(ageing_model(), {"issue_age": [], "sum_insured": []})
    assert priced.height == 0 and {"break_even_premium", "status"} <= set(priced.columns)


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({"issue_age": [40]}, "no column sum_insured"),
        ({"issue_age": [40], "sum_insured": [1, 2]}, "issue_age has 1, sum_insured has 2"),
        ({"issue_age": [40], "face_amount": [1], "sum_assured": [2]}, "could each be sum_insured"),
        ({"issue_age": [True], "sum_insured": [1]}, "issue_age must hold numbers"),
        ([40, 1000], "frame or a dict"),
    ],
)
def test_a_bad_frame_is_an_error(policies, message):
    with pytest.raises(ji.InputError, match=message):
        ji.price_portfolio(ageing_model(), policies)
