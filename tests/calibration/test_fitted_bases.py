"""The default model, on real tables and policies, and the bases that it gives."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cases import DATA

import jaxins as ji

pytestmark = pytest.mark.slow

AGES = range(25, 76, 10)
EXPERIENCE = Path(__file__).parents[2] / "examples" / "experience.csv"


def annual_rates(cells):
    return (-np.expm1(-(cells[n] / cells["exposure"]).to_numpy()) for n in ("actual", "expected"))


def projected(basis, age, **options):
    model, solver, premium = basis.model_for(age, ji.Contract(frequency=1), **options)
    return ji.cash_flows(model, ji.Contract(frequency=1), premium, 15, solver)


def test_one_model_fits_the_published_tables(tmp_path):
    lapse = {age: ji.read_table(f"soa:{1624 + n}") for n, age in enumerate(AGES)}
    fit = ji.calibrate(ji.experience_from_tables(ji.read_table("soa:3265"), lapse, AGES))
    actual, expected = annual_rates(fit.residuals.filter(exit="deaths"))
    assert np.sqrt(np.mean(np.log(expected / actual) ** 2)) < 0.06
    actual, expected = annual_rates(fit.residuals.filter(exit="lapses"))
    assert np.sqrt(np.mean((expected - actual) ** 2)) < 0.004

    ji.save_basis(fit.basis, tmp_path / "basis.toml")
    flows = projected(ji.load_basis(tmp_path / "basis.toml"), 45)
    for kind, rates in (("deaths", flows.mortality_rate), ("lapses", flows.lapse_rate)):
        _, expected = annual_rates(fit.residuals.filter(exit=kind, issue_age=45).head(15))
        np.testing.assert_allclose(rates, expected, rtol=1e-9)


def test_large_counts_of_the_old_do_not_smooth_away_the_young():
    rates = ji.experience_from_tables(ji.read_table("soa:3265"), ji.read_table("soa:1539"), AGES)
    counts = (pl.col("deaths", "lapses") * 1e5 / pl.col("exposure")).round()
    fit = ji.calibrate(rates.cells.with_columns(counts, exposure=1e5))
    actual, expected = annual_rates(fit.residuals.filter(exit="deaths"))
    assert np.sqrt(np.mean(np.log(expected / actual) ** 2)) < 0.07
    assert "and a misfit of" in fit.describe()["Deaths"]


def test_the_built_in_basis_is_near_its_tables_and_selects():
    basis = ji.load_basis("us-whole-life")
    for sex, source in (("M", "soa:3265"), ("F", "soa:3266")):
        flows, table = projected(basis, 55, classes={"sex": sex}), ji.read_table(source)
        misses = np.log(flows.mortality_rate / table.by_year[55 - table.first_issue_age, :15])
        assert np.sqrt(np.mean(misses**2)) < 0.12 and 0.07 < flows.lapse_rate[0] < 0.1
    model, solver, premium = basis.model_for(55, ji.Contract(frequency=1), classes={"sex": "F"})
    dearer = ji.cash_flows(model, ji.Contract(frequency=1), 2 * premium, 15, solver)
    assert np.all(dearer.mortality_rate[1:] > flows.mortality_rate[1:])


def test_surrenders_are_predicted_as_well_as_by_a_piecewise_constant_hazard(outside_file):
    ages = pl.col("underwriting.age").replace_strict({"Young": 25, "Middle": 45, "Old": 65})
    policies = pl.read_csv(outside_file("uslapseagent.csv")).with_columns(issue_age=ages)
    first = np.random.default_rng(0).random(policies.height) < 0.5
    seen, unseen = (
        ji.experience_from_policies(policies.filter(half), duration_unit="quarters", classes=[])
        for half in (first, ~first)
    )
    table = ji.read_table("soa:3265")
    fit = ji.calibrate(seen, mortality=table)
    rates = seen.cells.select(
        "issue_age", "policy_year", rate=pl.col("lapses") / pl.col("exposure")
    )
    cells = fit.predict(unseen).filter(exit="lapses").join(rates, ["issue_age", "policy_year"])
    cells = cells.filter(pl.col("rate") > 0)  # Where the rival is infinitely wrong.
    actual, rival = cells["actual"].to_numpy(), (cells["rate"] * cells["exposure"]).to_numpy()
    deviance = 2 * np.sum(actual * np.log(np.maximum(actual, 1e-9) / rival) - actual + rival)
    assert cells["deviance"].sum() < deviance
    held = table.by_year[45 - table.first_issue_age, :15]
    np.testing.assert_allclose(projected(fit.basis, 45).mortality_rate, held, rtol=1e-9)


def test_one_cell_gives_its_own_rates_and_names_what_is_assumed():
    cell = {
        "issue_age": [45],
        "policy_year": [1],
        "exposure": [1e3],
        "deaths": [4],
        "lapses": [100],
    }
    fit = ji.calibrate(cell)
    np.testing.assert_allclose(fit.residuals["expected"], [4, 100], rtol=2e-3)
    assert "too few ages" in fit.describe()["Growth of mortality"]
    fitted = fit.parameters.filter(source="fitted")
    np.testing.assert_allclose(fitted["standard_error"] / fitted["estimate"], [0.5, 0.1], rtol=0.01)
    ratios = fit.actual_to_expected()
    np.testing.assert_allclose(ratios["upper"], [10.24 / 4, 1.2163], rtol=5e-3)  # Exact Poisson.


def test_a_side_that_is_absent_needs_a_table():
    with pytest.raises(ji.InputError, match=r"no deaths; give a table .* --mortality"):
        ji.calibrate(pl.read_csv(EXPERIENCE).drop("deaths"))


def test_a_stored_fitted_basis_means_what_it_did(tmp_path):
    ji.save_basis(ji.load_basis(DATA / "basis_v1_fitted.toml"), tmp_path / "again.toml")
    basis, woman = ji.load_basis(tmp_path / "again.toml"), {"sex": "Female"}
    flows = projected(basis, 60, classes=woman)
    np.testing.assert_allclose(flows.mortality_rate, 0.02, rtol=1e-9)
    lapse = -np.log1p(-flows.lapse_rate[:3])
    np.testing.assert_allclose(lapse, [0.1 * np.exp(0.1), 0.05, 0.05], rtol=1e-4)
    reference = basis.model_for(50, ji.Contract(frequency=1), classes=woman).reference_premium
    assert reference == pytest.approx(0.02)
