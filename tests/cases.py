"""Models that several test files share."""

import json
from pathlib import Path

import numpy as np

import jaxins as ji

DATA = Path(__file__).parent / "data"
REFERENCE = {
    case["name"]: case for case in json.loads((DATA / "reference_values.json").read_text())
}
STEP_CASES = [name for name, case in REFERENCE.items() if case["model"] == "step"]
POPULATIONS = {"point": ji.Point, "normal": ji.Normal, "exponential": ji.Exponential}
UNIT = ji.Contract()


def reference_model(name):
    case = REFERENCE[name]
    kind, *parameters = case["population"]
    lapse = ji.StepRate(case["edges"], case["lapse"])
    model = ji.Model(
        health=ji.BrownianMotion(case["drift"], case["volatility"]),
        population=POPULATIONS[kind](*parameters),
        mortality=ji.StepRate(case["edges"], case["mortality"]),
        lapse=ji.PowerLapse(lapse, case["reference"], case["elasticity"]),
        interest=ji.Interest(force=case["interest"]),
    )
    return model, ji.Contract(case["sum_insured"])


def step_model(
    population=None,
    *,
    edges=(-0.5, 0.0, 0.5, 1.0),
    mortality=(0.02, 0.04, 0.08, 0.15, 0.3),
    lapse=(0.2, 0.12, 0.08, 0.05, 0.02),
    drift=0.1,
    volatility=0.8,
    force=0.05,
    reference=0.1,
    elasticity=1.0,
):
    return ji.Model(
        ji.BrownianMotion(drift, volatility),
        ji.Point(0.2) if population is None else population,
        ji.StepRate(edges, mortality),
        ji.PowerLapse(ji.StepRate(edges, lapse), reference, elasticity),
        ji.Interest(force=force),
    )


def makeham(age):
    """The force of mortality of the Standard Ultimate Life Table."""
    return 0.00022 + 2.7e-6 * 1.124**age


def ageing_model(population=None, *, steps=64, volatility=0.5, **changes):
    edges = np.linspace(15.0, 108.0, steps - 1)
    ages = np.append(edges, 108.0 + 93 / steps) - 46.5 / steps
    settings = {
        "edges": edges,
        "mortality": makeham(ages),
        "lapse": 0.05 * np.exp(-(ages - 40) / 55),
        "drift": 1.0,
        "volatility": volatility,
        "force": 0.04,
        "reference": 0.01,
        "elasticity": 0.5,
    }
    return step_model(ji.Point(0.0) if population is None else population, **settings | changes)
