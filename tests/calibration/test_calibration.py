"""Fits of a user's own model, against known parameters and against lifelines."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl
import pytest
import simulated
from lifelines import PiecewiseExponentialFitter
from test_examples import run

import jaxins as ji

pytestmark = pytest.mark.slow

YEARLY = ji.Grid(32, 1, extrapolate=False)
INTEREST = ji.Interest(annual=0.04)


def estimates(fit, name, column="estimate"):
    return fit.parameters.filter(parameter=name)[column].to_numpy()


def test_intervals_cover_the_truth():
    hits = np.array([simulated.covered(simulated.fit(seed)) for seed in range(30)])
    assert 0.91 < hits.mean() < 0.99 and hits.mean(axis=0).min() >= 0.8


def test_a_premiums_interval_and_the_basis():
    fit, contract = simulated.fit(0), ji.Contract(1000.0)
    truth = ji.price_portfolio(
        simulated.model_of(*simulated.TRUTH.values()), {"issue_age": [45], "sum_insured": [1000]}
    )["break_even_premium"][0]
    premium, error, _, _ = fit.premium(45, contract)
    assert abs(premium - truth) < 3 * error < 0.1 * truth
    payments = {"fee": ji.Payment("issue", "age * loading")}
    with pytest.raises(ji.InputError, match="the payment fee reads loading"):
        fit.premium(45, ji.Contract(1000.0, payments=payments))
    rate = fit.interval(lambda model: model.mortality.rates[1])
    assert rate.standard_error == pytest.approx(
        estimates(fit, "mortality.rates", "standard_error")[1]
    )


def test_overdispersion_widens_the_errors():
    cells = ji.experience_from_policies(simulated.simulate(0)).cells
    fits = [
        ji.calibrate(
            cells.with_columns(pl.col("exposure", "deaths", "lapses") * copies),
            simulated.starting_model(),
            freeze=["health", "population"],
            smoothing=0,
            grid=YEARLY,
        )
        for copies in (1, 9)  # Nine policies on each life tell no more than one.
    ]
    single, multiple = (estimates(fit, "mortality.rates", "standard_error") for fit in fits)
    np.testing.assert_allclose(multiple, single, rtol=0.15)


def test_what_is_flat_is_held_and_named():
    lives = simulated.simulate(1).filter(premium_rate=0.007)
    fit = ji.calibrate(ji.experience_from_policies(lives), simulated.starting_model(), grid=YEARLY)
    assert "price varies too little" in fit.describe()["Elasticity"]
    assert "held at 0.5" in fit.describe()["Volatility"]
    table = fit.parameters
    assert table.filter(parameter="lapse.elasticity").row(0)[2:] == (
        pytest.approx(0.3),
        None,
        None,
        None,
        "held",
    )
    assert np.isfinite(table["standard_error"].drop_nulls().to_numpy()).all()


def test_any_optax_optimiser_reaches_the_same_fit():
    adam, usual = simulated.fit(0, optimiser=optax.adam(0.05)), simulated.fit(0)
    np.testing.assert_allclose(adam.parameters["estimate"], usual.parameters["estimate"], rtol=2e-3)


def test_a_fit_that_stops_short_says_so_and_gives_no_basis():
    with pytest.warns(UserWarning, match="did not converge: it ran out of its 1 steps"):
        fit = simulated.fit(0, max_steps=1)
    assert not fit.converged and fit.parameters["standard_error"].count() == 0
    with pytest.raises(ji.InputError, match="did not converge"):
        _ = fit.basis


def test_without_health_it_is_lifelines_piecewise_exponential():
    lives, breaks = simulated.simulate(2).with_columns(issue_age=0.0).drop("premium_rate"), [3, 9]
    steps = ji.StepRate(breaks, [0.03] * 3)
    model = ji.Model(ji.BrownianMotion(1.0, 0.0), ji.Point(0.0), steps, steps, INTEREST)
    options = {"freeze": ["health", "population"], "smoothing": 0, "falling_lapse": False}
    fit = ji.calibrate(ji.experience_from_policies(lives), model, grid=YEARLY, **options)
    for name, cause in (("mortality.rates", "death"), ("lapse.rates", "lapse")):
        peer = PiecewiseExponentialFitter(breaks).fit(
            lives["duration"].to_numpy(), (lives["status"] == cause).to_numpy()
        )
        means, errors = peer.summary["coef"].to_numpy(), peer.summary["se(coef)"].to_numpy()
        np.testing.assert_allclose(estimates(fit, name), 1 / means, rtol=5e-4)
        dispersion = fit.residuals.filter(exit=f"{cause}s")["dispersion"][0]
        poisson = estimates(fit, name, "standard_error") / np.sqrt(dispersion)
        np.testing.assert_allclose(poisson, errors / means**2, rtol=2e-3)


def cells_from(model, prices, years, lives):
    """Expected counts from `project`, which uses the exact solvers."""
    frames = []
    for price in prices:
        curves = ji.project(model, ji.Contract(), price, np.arange(years + 1.0))
        exits = np.diff([curves.deaths, curves.lapses])
        exposure = exits.sum(axis=0) / -np.diff(np.log(curves.in_force))
        counts = dict(
            zip(("exposure", "deaths", "lapses"), lives * np.vstack([exposure, exits]), strict=True)
        )
        keys = {"issue_age": 0.0, "policy_year": np.arange(years) + 1, "premium_rate": price}
        frames.append(pl.DataFrame(keys | counts))
    return pl.concat(frames)


def test_the_bessel_model_is_recovered_with_its_gamma():
    def bessel(gamma, slope, level, lapse):
        rates = ji.AffineRate(slope, level), ji.StepRate([], [lapse])
        return ji.Model(ji.SquaredBessel(), ji.Exponential(gamma), *rates, INTEREST)

    cells = cells_from(bessel(0.2, 0.004, 0.01, 0.05), [0.01], 16, 1e8)
    fit = ji.calibrate(cells, bessel(0.3, 0.002, 0.02, 0.03))
    np.testing.assert_allclose(fit.parameters["estimate"], [0.2, 0.004, 0.01, 0.05], rtol=0.03)


class Logistic(eqx.Module):
    top: jax.Array
    midpoint: float

    def __call__(self, premium_rate):
        level = self.top * jax.nn.sigmoid((premium_rate - self.midpoint) / 0.005)
        return ji.StepRate([5.0], level * jnp.array([1.0, 0.5]))


def test_a_users_own_lapse_module_is_recovered():
    def model(top, midpoint):
        mortality, lapse = ji.StepRate([5.0], [0.01, 0.03]), Logistic(jnp.array(top), midpoint)
        return ji.Model(
            ji.BrownianMotion(1.0, 0.5), ji.Normal(0.0, 2.0), mortality, lapse, INTEREST
        )

    cells = cells_from(model(0.2, 0.012), [0.005, 0.01, 0.02], 8, 1e6)
    fit = ji.calibrate(cells, model(0.1, 0.008), freeze=["health", "population", "mortality"])
    np.testing.assert_allclose(jax.tree.leaves(fit.model().lapse), [0.2, 0.012], rtol=3e-3)
    np.testing.assert_allclose(fit.model().mortality.rates, [0.01, 0.03], rtol=1e-14)


def test_the_response_to_a_premium_jump(outside_file):
    example = run("price_response.py", outside_file("lapse_by_premium_jump.csv"))
    assert example["miss_in_points"](example["fits"]["10"]) < 3
    assert example["level"] == pytest.approx(0.5, abs=0.1)
