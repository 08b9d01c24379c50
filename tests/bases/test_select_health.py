"""Health read from select tables."""

import contextlib

import numpy as np
import pytest

import jaxins as ji
from jaxins.bases.select_health import read_health
from jaxins.io import soa
from jaxins.model.table import Table


def simulated_table(reversion, spread, seed=0):
    """The select rates of simulated lives, whose mortality is Gompertz's times exp(health)."""
    random, ages = np.random.default_rng(seed), np.arange(25, 71)
    y, alive, rates = 0.4 * random.standard_normal(100_000), np.ones((len(ages), 100_000)), []
    for year in range(22):
        fading = np.exp(-reversion * (1.0 if year else 0.5))
        y = fading * y + spread * np.sqrt(1 - fading**2) * random.standard_normal(len(y))
        before = alive.sum(axis=1)
        alive *= np.exp(-np.outer(1e-5 * np.exp(0.09 * (ages + year)), np.exp(y)))
        rates.append(1 - alive.sum(axis=1) / before)
    return Table("simulated", first_issue_age=25, by_year=np.transpose(rates))


@pytest.mark.parametrize(("reversion", "spread"), [(0.05, 1.8), (0.15, 1.2)])
def test_the_numbers_that_made_a_table_are_recovered(reversion, spread):
    found = read_health([simulated_table(reversion, spread)])
    assert found.reversion == pytest.approx(reversion, rel=0.08)
    assert found.health_spread == pytest.approx(spread, rel=0.03)
    assert found.misfit < 0.01 < 0.1 < found.blind_misfit


def test_the_engine_finds_the_same_levels_to_depend_on_age_alone():
    basis = ji.anchored_basis(simulated_table(0.08, 1.7), None, 0.04, health="select")
    for age in (35, 45, 55):
        levels = basis.model_for(age, ji.Contract()).model.mortality_factors[:20]
        np.testing.assert_allclose(levels, 1e-5 * np.exp(0.09 * (age + np.arange(20))), rtol=0.06)


def test_a_sample_of_the_soas_tables_tells_or_says_why_not():
    told, refused = 0, 0
    for identity, _, _ in soa.search([])[::40]:
        with contextlib.suppress(ji.InputError):
            table = ji.read_table(f"soa:{identity}").as_mortality()
            try:
                found = read_health([table])
            except ji.InputError as error:
                assert "--health-spread" in str(error)
                refused += 1
            else:
                assert 0.4 < found.health_spread <= 3 and found.misfit < found.blind_misfit
                told += 1
    assert told > 5 and refused


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (0.01, "no select period"),
        (
            Table("short", first_issue_age=20, by_year=np.full((60, 2), 0.01)),
            "2 years is too short",
        ),
        (Table("flat", first_issue_age=20, by_year=np.full((60, 9), 0.01)), "do not rise"),
        (Table("one age", first_issue_age=40, by_year=np.full((1, 9), 0.01)), "too few issue ages"),
    ],
)
def test_a_table_that_cannot_tell_says_why(table, reason):
    with pytest.raises(ji.InputError, match=reason):
        ji.anchored_basis(table, None, 0.04, health="select")
