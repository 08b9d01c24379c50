"""`book_value` under each JAX transformation, against repricing and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from cases import DATA, MODEL

import jaxins as ji
from jaxins.model.table import Table

CONTRACT = ji.Contract(frequency=4, policy_expense=40, initial_expense=200)
POLICIES = pl.DataFrame(
    {
        "issue_age": [55.0, 40.5, 55.0, 62.0],
        "sex": ["F"] * 4,
        "sum_insured": [1e5, 2e5, 3e4, 1e5],
        "term": [20, None, 20, 10],
        "premium": [1500.0, 2500.0, 600.0, 2600.0],
        "duration": [3, 0, 0, 9],
        "premium_schedule": [None, "1;1;1.5", None, None],
    }
)
# The curve runs from issue here, as it does for one policy.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the yield curve runs from")]


def tables():
    select = np.where(np.arange(3) < 2, 0.001, np.nan) * 1.08 ** np.arange(30.0)[:, None]
    table = Table("made up", None, 0, 2e-4 * 1.08 ** np.arange(101.0), 40, select)
    return ji.anchored_basis(table, 0.06, [0.02, 0.03, 0.035])


BASES = {"tables": tables, "fitted": lambda: ji.load_basis(DATA / "basis_v1_fitted.toml")}


@pytest.fixture(scope="module", params=BASES)
def prepared(request):
    basis = BASES[request.param]()
    return basis, ji.prepare_book(basis, POLICIES, contract=CONTRACT)


def repriced(basis, prices):
    """The same policies at other premiums, with the reference held where it was."""
    held = {} if basis.knows_reference else {"reference_premium": POLICIES["premium"]}
    policies = POLICIES.with_columns(**held, premium=POLICIES["premium"] * pl.Series(prices))
    return ji.price_portfolio(basis, policies, contract=CONTRACT)["expected_return"]


def test_it_is_the_expected_return_at_any_prices(prepared):
    basis, book = prepared
    np.testing.assert_allclose(ji.book_value(basis, book), repriced(basis, [1.0] * 4), 1e-10)
    prices = np.array([0.8, 1.3, 2.0, 0.0])
    np.testing.assert_allclose(
        jax.jit(ji.book_value)(basis, book, prices), repriced(basis, prices), 1e-10
    )
    batched = jax.vmap(lambda price: ji.book_value(basis, book, price))(jnp.array([0.8, 2.0]))
    np.testing.assert_allclose(batched, [repriced(basis, [x] * 4) for x in (0.8, 2.0)], 1e-10)


def test_a_later_change_of_price_agrees_with_reprice():
    basis, contract = tables(), ji.Contract(1e5, 4, 20)
    policy = {"issue_age": [55], "sum_insured": [1e5], "premium": [1500.0], "duration": [5]}
    book = ji.prepare_book(basis, policy, contract=contract)
    model, solver, _ = basis.model_for(55, contract, reference_premium=1500.0)
    expected = ji.reprice(model, contract, 1500.0, [0.7], solver, from_year=6).value
    np.testing.assert_allclose(ji.book_value(basis, book, 1.7, from_year=6), expected, 1e-10)


def test_derivatives_in_every_number_agree_with_finite_differences(prepared):
    basis, book = prepared
    random, point = np.random.default_rng(0), (basis, np.array([0.9, 1.2, 1.4, 1.1]))
    total = jax.jit(lambda point: ji.book_value(point[0], book, point[1]).sum())
    leaves, structure = jax.tree.flatten(point)
    for number, slope in enumerate(jax.tree.leaves(jax.grad(total)(point))):
        leaf = np.asarray(leaves[number])
        if (leaf.shape == (2,) and leaf[0] == 40) or not leaf.any():
            continue
        change = 1e-5 * np.nan_to_num(leaf) * random.uniform(0.5, 1, leaf.shape)
        up, down = (
            total(structure.unflatten([*leaves[:number], leaf + s * change, *leaves[number + 1 :]]))
            for s in (1, -1)
        )
        assert np.sum(slope * change) == pytest.approx(float(up - down) / 2, rel=1e-5, abs=1e-9)


def test_forward_mode_and_a_batch_of_bases():
    book = ji.prepare_book(basis := tables(), POLICIES, contract=CONTRACT)

    def values(spread):
        return ji.book_value(
            eqx.tree_at(lambda b: b.selection["health_spread"], basis, spread), book, 1.5
        )

    lower, higher = jax.vmap(values)(jnp.array([0.4999, 0.5001]))
    np.testing.assert_allclose(jax.jacfwd(values)(0.5), (higher - lower) / 2e-4, 1e-6)


def test_a_model_serves_as_a_basis():
    policies = POLICIES.select("issue_age", "sum_insured", "premium")
    book = ji.prepare_book(MODEL, policies)
    expected = ji.price_portfolio(MODEL, policies)["expected_return"]
    np.testing.assert_allclose(ji.book_value(MODEL, book), expected, 1e-10)
    slopes = jax.grad(lambda model: ji.book_value(model, book).sum())(MODEL)
    found = ji.sensitivities(MODEL, policies).total.filter(parameter="lapse.elasticity")
    assert slopes.lapse.elasticity == pytest.approx(found["value"][0], rel=1e-8)


def test_a_bad_row_fails_alone_and_mistakes_are_named():
    policies = POLICIES.with_columns(issue_age=pl.Series([55.0, -1.0, 55.0, 62.0]))
    book = ji.prepare_book(basis := tables(), policies, contract=CONTRACT)
    assert np.isnan(ji.book_value(basis, book)).tolist() == [False, True, False, False]
    assert "issue_age must be" in book.problems[1]
    for arguments, message in (
        ((basis, book, [1.0, 2.0]), "one number or 4"),
        ((basis, book, -1.0), "price must be"),
        ((BASES["fitted"](), book), "prepared for a basis of another kind"),
        ((basis, policies), "must come from prepare_book"),
    ):
        with pytest.raises(ji.InputError, match=message):
            ji.book_value(*arguments)
    with pytest.raises(ji.InputError, match="call it once beforehand"):
        jax.jit(lambda basis: len(ji.prepare_book(basis, POLICIES)))(basis)


def test_a_book_can_be_prepared_under_grad_and_jit():
    basis, policies = ji.anchored_basis(0.01, 0.05, 0.04), POLICIES.drop("premium_schedule")
    slopes = jax.grad(lambda b: ji.book_value(b, ji.prepare_book(b, policies)).sum())(basis)
    found = ji.sensitivities(basis, policies).total.filter(parameter="interest")
    assert slopes.interest == pytest.approx(found["value"][0], rel=1e-9)
    value = jax.jit(lambda price: ji.book_value(basis, ji.prepare_book(basis, policies), price))
    np.testing.assert_allclose(
        value(1.0), ji.price_portfolio(basis, policies)["expected_return"], 1e-10
    )
