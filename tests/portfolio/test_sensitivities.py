"""Sensitivities against bump and reprice."""

import dataclasses

import equinox as eqx
import numpy as np
import polars as pl
import pytest

import jaxins as ji
from jaxins.model.table import Table

pytestmark = pytest.mark.slow

EDGES = [45.0, 60.0, 75.0]
MODEL = ji.Model(
    ji.BrownianMotion(1.0, 0.5),
    ji.Exponential(0.5),
    ji.StepRate(EDGES, [0.002, 0.008, 0.03, 0.12]),
    ji.PowerLapse(ji.StepRate(EDGES, [0.07, 0.05, 0.03, 0.02]), 0.01, 0.6),
    ji.Interest(annual=0.04),
)
POLICIES = pl.DataFrame(
    {
        "issue_age": [30.0, 52.5, -1.0],
        "sum_insured": [1e5, 3e5, 1e5],
        "premium": [900.0, None, 1.0],
        "policy_expense": [40.0, 70.0, 0.0],
        "premium_expense": [0.05, 0.1, 0.0],
        "policy_count": [2.0, 3.0, 1.0],
    }
)


def slopes(found, parameter, entry, measure):
    column = found.labels.rows().index((parameter, entry))
    return found.matrix(measure)[:, column]


def bumped(price, step):
    """The slopes of the premiums and of the values."""
    up, down = (price(s).select("break_even_premium", "expected_return") for s in (step, -step))
    return ((up - down) / (2 * step)).to_numpy().T


def moved(where, index=...):
    return lambda s: ji.price_portfolio(
        eqx.tree_at(where, MODEL, replace_fn=lambda x: x.at[index].add(s)), POLICIES
    )


@pytest.fixture(scope="module")
def found():
    return ji.sensitivities(MODEL, POLICIES)


@pytest.mark.parametrize(
    ("parameter", "entry", "price", "step"),
    [
        ("mortality.rates", "45 to 60", moved(lambda m: m.mortality.rates, 1), 1e-6),
        ("lapse.base.rates", "above 75", moved(lambda m: m.lapse.base.rates, 3), 1e-5),
        ("lapse.elasticity", "", moved(lambda m: m.lapse.elasticity), 1e-4),
        ("population.rate", "", moved(lambda m: m.population.rate), 1e-4),
        ("health.drift", "", moved(lambda m: m.health.drift), 1e-4),
        ("health.volatility", "", moved(lambda m: m.health.volatility), 1e-3),
        (
            "interest",
            "",
            lambda s: ji.price_portfolio(
                dataclasses.replace(MODEL, interest=ji.Interest(annual=0.04 + s)), POLICIES
            ),
            1e-5,
        ),
        (
            "policy_expense",
            "",
            lambda s: ji.price_portfolio(
                MODEL, POLICIES.with_columns(pl.col("policy_expense") + s)
            ),
            0.1,
        ),
    ],
)
def test_step_model_slopes_match_bumping(found, parameter, entry, price, step):
    premium, value = bumped(price, step)
    np.testing.assert_allclose(slopes(found, parameter, entry, "premium"), premium, rtol=2e-5)
    np.testing.assert_allclose(slopes(found, parameter, entry, "value")[0], value[0], rtol=2e-5)


def test_the_direct_effect_is_that_with_lapse_held_at_its_level(found):
    one = POLICIES[1]
    rate = found.policies["break_even_premium"][1] / 3e5
    held = dataclasses.replace(MODEL, lapse=MODEL.lapse(rate))
    expected = slopes(ji.sensitivities(held, one), "mortality.rates", "above 75", "premium")
    assert slopes(found, "mortality.rates", "above 75", "direct")[1] == pytest.approx(expected[0])
    assert abs(slopes(found, "mortality.rates", "above 75", "feedback")[1]) > 0.05 * expected[0]


def test_the_tables_add_up_and_come_largest_first(found):
    row = found.total.filter(parameter="mortality.rates", entry="45 to 60").row(0, named=True)
    expected = slopes(found, "mortality.rates", "45 to 60", "premium")[:2] @ [2, 3]
    assert (
        row["premium"] == pytest.approx(expected) == pytest.approx(row["direct"] + row["feedback"])
    )
    assert row["premium_per_percent"] == pytest.approx(expected * 0.008 / 100)
    assert found.total["premium_per_percent"].abs().is_sorted(descending=True)
    assert found.total.filter(parameter="policy_expense")["at"][0] is None
    assert found.per_policy()["row"].unique().to_list() == [0, 1]


def test_duration_and_convexity(found):
    def at(rate):
        return ji.sensitivities(
            dataclasses.replace(MODEL, interest=ji.Interest(annual=rate)), POLICIES
        )

    lower, slope, higher = (
        slopes(at(0.04 + s), "interest", "", "premium")[0] for s in (-1e-4, 0, 1e-4)
    )
    risk, premium = found.interest_risk(), found.policies["break_even_premium"][0]
    assert risk["premium_duration"][0] == pytest.approx(-slope / premium, rel=1e-4)
    assert risk["premium_convexity"][0] == pytest.approx(
        (higher - lower) / 2e-4 / premium, rel=1e-3
    )
    assert risk["value_duration"][1] is None


def test_anchored_slopes_in_table_rates_curve_and_selection():
    rates = 0.002 * 1.09 ** np.arange(-40, 60)
    policies = pl.DataFrame(
        {
            "issue_age": [40.5, 44.0],
            "sum_insured": [1e5, 1e5],
            "term": [10, 20],
            "premium": [500.0, None],
            "duration": [3, 0],
            "policy_expense": [30.0, 30.0],
        }
    )

    def basis(death=0.0, lapse=0.0, spot=0.0, selectivity=0.0):
        table = Table("made up", by_age=rates + death * (np.arange(100) == 47))
        curve = [0.02, 0.025, 0.03, 0.03, 0.035 + spot, 0.035]
        return ji.anchored_basis(table, 0.06 + lapse, curve, selectivity=0.5 + selectivity)

    job = {"contract": ji.Contract(frequency=1), "curve_from": "issue"}
    found = ji.sensitivities(basis(), policies, **job)
    for name, label, step in (
        ("death", ("mortality.table", "age 47"), 1e-5),
        ("lapse", ("lapse.table", "year 1"), 1e-4),
        ("spot", ("interest", "year 5"), 1e-4),
        ("selectivity", ("selectivity", ""), 1e-2),
    ):
        premium, value = bumped(
            lambda s, name=name: ji.price_portfolio(basis(**{name: s}), policies, **job),
            step,
        )
        np.testing.assert_allclose(slopes(found, *label, "premium"), premium, 1e-4, 1e-6)
        np.testing.assert_allclose(slopes(found, *label, "value")[0], value[0], 1e-4, 1e-6)
    # The second policy's reference moves with its premium, so lapse does not.
    feedback = slopes(found, "mortality.table", "age 47", "feedback")
    assert abs(feedback[0]) > 1 and abs(feedback[1]) < 1e-4


def test_an_unknown_parameter_is_named():
    with pytest.raises(ji.InputError, match="no parameter 'mortalty'; there are health"):
        ji.sensitivities(MODEL, POLICIES, parameters=["mortalty"])
