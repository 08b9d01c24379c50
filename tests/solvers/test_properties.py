"""Seeded properties of the step model."""

import equinox as eqx
import numpy as np
import pytest
from cases import UNIT, ageing_model, step_model

import jaxins as ji

pytestmark = pytest.mark.slow

SEEDS = range(12)


def random_case(seed):
    random = np.random.default_rng(seed)
    return {
        "edges": np.sort(random.normal(size=4) * 2),
        "mortality": 10 ** random.uniform(-3, 0, 5),
        "lapse": 10 ** random.uniform(-3, -0.5, 5),
        "drift": random.normal(),
        "volatility": random.choice([0.0, 0.05, 0.7, 20.0]),
        "force": random.uniform(0, 0.08),
        "elasticity": random.uniform(0, 2),
    }


def populations(seed, shift=0.0, unit=1.0):
    return [
        ji.Point(shift + 0.3 * unit),
        ji.Normal(shift - 0.2 * unit, 1.3 * abs(unit)),
        ji.Exponential(0.7 / abs(unit), start=shift),
    ][seed % 3]


def results(model):
    return [ji.expected_return(model, UNIT, 0.07), ji.break_even(model, UNIT).premium]


@pytest.mark.parametrize("seed", SEEDS)
def test_splitting_a_step_changes_nothing(seed):
    case = random_case(seed)
    cut = np.random.default_rng(seed).normal() * 3
    step = np.searchsorted(case["edges"], cut)
    split = {name: np.insert(case[name], step, case[name][step]) for name in ("mortality", "lapse")}
    split["edges"] = np.insert(case["edges"], step, cut)
    whole, parts = (step_model(populations(seed), **c) for c in (case, case | split))
    np.testing.assert_allclose(results(parts), results(whole), rtol=1e-11)


@pytest.mark.parametrize("seed", SEEDS)
def test_shifting_and_rescaling_the_state_change_nothing(seed):
    case, shift, unit = random_case(seed), 500.0 * (seed - 5), 10.0 ** (seed / 3 - 1)
    changed = {name: case[name] * unit for name in ("drift", "volatility")}
    changed["edges"] = shift + unit * case["edges"]
    moved = step_model(populations(seed, shift, unit), **case | changed)
    np.testing.assert_allclose(
        results(moved), results(step_model(populations(seed), **case)), 1e-10
    )


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6, 7])
def test_mirroring_the_state_changes_nothing(seed):
    case = random_case(seed)
    mirrored = {name: case[name][::-1] for name in ("mortality", "lapse")}
    mirrored |= {"edges": -case["edges"][::-1], "drift": -case["drift"]}
    mirror = step_model(populations(seed, unit=-1.0), **case | mirrored)
    np.testing.assert_allclose(
        results(mirror), results(step_model(populations(seed), **case)), 1e-11
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_premium_scales_with_the_sum_insured(seed):
    model, amount = step_model(populations(seed), **random_case(seed)), 7.0**seed
    large, unit = (ji.break_even(model, ji.Contract(a)).premium for a in (amount, 1.0))
    np.testing.assert_allclose(large, amount * unit, rtol=1e-13)


@pytest.mark.parametrize("seed", SEEDS)
def test_lapse_that_ignores_health_is_extra_interest(seed):
    case = random_case(seed) | {"elasticity": 0.0}
    lapsing = step_model(populations(seed), **case | {"lapse": np.full(5, 0.06)})
    saving = step_model(
        populations(seed), **case | {"lapse": np.zeros(5), "force": case["force"] + 0.06}
    )
    np.testing.assert_allclose(results(lapsing), results(saving), rtol=1e-11)


@pytest.mark.parametrize("seed", range(40))
def test_no_zero_lies_below_the_premium(seed):
    """Steep price responses on a split population give VAR several zeros, often close together."""
    random = np.random.default_rng(seed)
    model = step_model(
        ji.Normal(random.uniform(-1.6, -0.3), 1.0),
        edges=[0.0],
        mortality=[0.005, 0.1],
        lapse=[0.02, 0.001],
        drift=0.0,
        volatility=0.1,
        force=0.04,
        reference=random.uniform(0.01, 0.03),
        elasticity=[random.uniform(3, 30), 0.0],
    )
    grid = np.geomspace(0.004, 0.11, 4000)
    first = np.argmax(ji.expected_return(model, UNIT, grid) > 0)
    assert grid[first - 1] <= ji.break_even(model, UNIT).premium <= grid[first]


def test_mortality_and_lapse_may_have_different_edges():
    common = step_model(mortality=[0.02, 0.02, 0.08, 0.3, 0.3], lapse=[0.2, 0.1, 0.1, 0.05, 0.02])
    apart = eqx.tree_at(
        lambda model: (model.mortality, model.lapse.base),
        common,
        (
            ji.StepRate([0.0, 0.5], [0.02, 0.08, 0.3]),
            ji.StepRate([-0.5, 0.5, 1], [0.2, 0.1, 0.05, 0.02]),
        ),
    )
    np.testing.assert_allclose(results(apart), results(common), rtol=1e-12)


def test_a_state_that_never_moves_is_a_mixture_of_exponential_lives():
    model = step_model(ji.Points([-1.0, 0.7], [3, 1]), drift=0.0, volatility=0.0, elasticity=0.0)
    expected = 0.75 * (0.07 - 0.02) / 0.27 + 0.25 * (0.07 - 0.15) / 0.25
    np.testing.assert_allclose(ji.expected_return(model, UNIT, 0.07), expected, rtol=1e-13)


def test_no_mortality_costs_nothing():
    result = ji.break_even(step_model(mortality=np.zeros(5)), UNIT)
    assert result.ok and result.premium == 0


def test_a_hundred_thousand_steps_solve():
    """The same 64 rates, each step between the edges split 1,613 ways."""
    coarse = ageing_model(ji.Point(40.0))
    edges = np.linspace(15.0, 108.0, 62 * 1613 + 1)
    centres = np.append(edges, 109.0) - 1e-4
    rates = {"mortality": coarse.mortality(centres), "lapse": coarse.lapse.base(centres)}
    fine = ageing_model(ji.Point(40.0), edges=edges, **rates)
    premium = ji.break_even(coarse, UNIT).premium
    np.testing.assert_allclose(ji.expected_return(fine, UNIT, premium), 0, atol=1e-11)
