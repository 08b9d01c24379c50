"""Fit the default renewal: its lapses to the SOA's study, and its health effect to the CIA's.

Give it the path of the study's cells, which are not part of this project. Without one, it only
compares the present defaults with the Canadian experience.
"""

import sys

import equinox as eqx
import jax
import numpy as np
from scipy.optimize import brentq, minimize_scalar

import jaxins as ji

jax.config.update("jax_enable_x64", True)

# Canadian Institute of Actuaries, Selective Lapsation for Renewable Term Insurance Products, 2017,
# tables 1, 10 and 11. Policy years 11 to 15, as a share of the mortality before renewal.
DEATHS = np.array([142, 107, 85, 90, 78])
OBSERVED = np.array([2.16, 1.99, 1.45, 1.43, 1.30])
PUBLISHED_DM1 = np.array([2.22, 1.86, 1.73, 1.64, 1.57])
TOTAL_LAPSES = np.linspace(0.70, 0.65, 5)  # At the renewal of the lives seen in each year.
TABLE = ji.read_table("soa:1003")
# The study leaves out its yearly rises after the jump. This is about the growth of mortality.
YEARLY_RISE = 0.08


def canadian_ratios(basis):
    """At issue age 40. Once the total lapse is stated, the size of the jump does not matter."""
    level = ji.Contract(frequency=1, term=15)
    renewed = ji.Contract(frequency=1, term=15, premium_schedule=[1] * 10 + [4])
    ratios = []
    for year, total in enumerate(TOTAL_LAPSES, start=10):
        model, solver, premium = basis.with_renewal(total, grace_days=30).model_for(40, level)
        after, before = (ji.cash_flows(model, c, premium, solver=solver) for c in (renewed, level))
        ratios.append(after.mortality_rate[year] / before.mortality_rate[year])
    return np.array(ratios)


def deviance(ratios):
    expected = DEATHS * ratios / OBSERVED
    return 2 * np.sum(DEATHS * np.log(DEATHS / expected) - DEATHS + expected)


def fit_health_effect(basis):
    """The best value, and the ends of its 95% interval."""

    def misfit(effect):
        changed = eqx.tree_at(lambda x: x.renewal.health_effect, basis, np.asarray(effect))
        return deviance(canadian_ratios(changed))

    best = minimize_scalar(misfit, bounds=(0.02, 3.0), options={"xatol": 1e-3})
    ends = (
        brentq(lambda x: misfit(x) - best.fun - 3.84, best.x, end, xtol=1e-3) for end in (0.02, 3)
    )
    return best.x, *ends


basis = ji.anchored_basis(TABLE, 0.05, 0.04, renewal="predicted")
if len(sys.argv) > 1:
    study = ji.read_experience(sys.argv[1], classes=[], initial_exposure=True)
    effect = float(basis.renewal.health_effect)
    for _ in range(2):  # Each fit depends a little on the other.
        assume = {"health_effect": effect, "yearly_rise": YEARLY_RISE}
        fitted = ji.calibrate(study, mortality=TABLE, assume=assume).basis.renewal
        effect, *interval = fit_health_effect(eqx.tree_at(lambda x: x.renewal, basis, fitted))
    for name in ("tolerance", "age_slope", "scatter", "inert"):
        print(name, np.round(getattr(fitted, name), 2).tolist())
    print(f"health_effect {effect:.2f} (95%: {interval[0]:.2f} to {interval[1]:.2f})")

rows = {"Observed": OBSERVED, "DM1, as published": PUBLISHED_DM1}
for rule in ("model", "dm1", "dm2", "vtp2"):
    rows[rule] = canadian_ratios(basis.with_renewal(deterioration=rule))
for name, ratios in rows.items():
    print(f"{name:18}", *(f"{x:5.0%}" for x in ratios), f"  deviance {deviance(ratios):.1f}")
