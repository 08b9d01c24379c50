"""Prices in bulk on random books, against `break_even` on each policy's own model."""

import numpy as np
import polars as pl
import pytest

import jaxins as ji
from jaxins.book.methods import premiums
from jaxins.model.table import Table
from jaxins.runtime import packing

MORTALITY = Table("made up", by_age=np.append(3e-4 * 1.085 ** np.arange(99), 1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lapse", "interest", "elasticity"),
    [(0.05, 0.04, 0.5), (0.25, 0.0, 1.0), (0.08, 0.03, 3.0), (0.05, 0.02, 0.0)],
)
def test_the_smallest_zero_or_that_there_is_none(monkeypatch, lapse, interest, elasticity):
    """References are far from break-even, so that the levels must be narrowed and moved on."""
    monkeypatch.delattr(premiums, "price_directly")
    random, size = np.random.default_rng(3), 24
    basis = ji.anchored_basis(MORTALITY, lapse, interest, elasticity=elasticity)
    policies = pl.DataFrame(
        {
            "issue_age": random.uniform(20, 70, size),
            "sum_insured": 1e5,
            "reference_premium": 10 ** random.uniform(1.5, 4, size),
            "initial_expense": random.uniform(0, 4000, size),
            "term": random.choice([10, 40, np.inf], size),
        }
    )
    priced = ji.price_portfolio(basis, policies)
    for row in priced.iter_rows(named=True):
        contract = ji.Contract(1e5, term=row["term"], initial_expense=row["initial_expense"])
        model, solver, _ = basis.model_for(
            row["issue_age"], contract, reference_premium=row["reference_premium"]
        )
        expected = ji.break_even(model, contract, solver)
        assert row["status"] == ji.Status(int(expected.status)).name.lower()
        np.testing.assert_allclose(row["break_even_premium"], expected.premium, rtol=1e-9)
    assert ("no_break_even" in priced["status"]) == (elasticity >= 1)


def test_payments_that_never_dwindle_have_no_value():
    policy = {"issue_age": [40], "sum_insured": [1.0], "premium": [0.01]}
    priced = ji.price_portfolio(ji.anchored_basis(0.01, None, -0.02), policy)
    assert priced["status"][0] == "infinite_value" and np.isnan(priced["expected_return"][0])


@pytest.mark.slow
def test_totals_are_the_sums_of_the_policies_own_slopes():
    random, size = np.random.default_rng(1), 12
    policies = pl.DataFrame(
        {
            "issue_age": random.uniform(30, 60, size),
            "sum_insured": random.uniform(1e4, 1e6, size),
            "policy_count": random.uniform(0, 3, size),
            "policy_expense": ["30;50", "70", None] * 4,
            "premium_schedule": ["1;2", None] * 6,
            "premium": [5000.0, 900.0, 4000.0, None] * 3,
        }
    )
    found = ji.sensitivities(
        ji.anchored_basis(MORTALITY, 0.05, 0.03), policies, contract=ji.Contract(term=20)
    )
    for measure in ("premium", "direct", "value"):
        sums = found.labels.with_columns(
            own=policies["policy_count"].to_numpy() @ found.matrix(measure)
        )
        both = sums.join(found.total, ["parameter", "entry"], how="left").fill_null(0)
        np.testing.assert_allclose(
            both[measure], both["own"], 1e-8, 1e-12 * both["own"].abs().max()
        )


@pytest.mark.parametrize("seed", range(5))
def test_blocks_hold_every_item_once(seed):
    random = np.random.default_rng(seed)
    kind = packing.kinds_of(random.zipf(1.5, 500) % 40)[1]
    lines, places = packing.side_by_side(kind, 8)
    assert (
        np.array_equal(lines.ravel()[places], np.arange(500))
        and not np.ptp(kind[lines], axis=1).any()
    )
    packed = list(packing.packed(kind, 4, 64))
    assert sorted(np.concatenate([items for _, items in packed])) == list(range(500))
    assert all(len(items) <= 64 and set(owners) == set(kind[items]) for owners, items in packed)
