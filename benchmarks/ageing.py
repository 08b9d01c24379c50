"""The ageing model that the benchmarks share."""

import numpy as np

import jaxins as ji

DRIFT, VOLATILITY, FORCE, REFERENCE, ELASTICITY = 1.0, 0.5, 0.04, 0.01, 0.5


def rates_on(steps):
    edges = np.linspace(15.0, 108.0, steps - 1)
    ages = np.append(edges, 108.0 + 93 / steps) - 46.5 / steps
    return edges, 0.00022 + 2.7e-6 * 1.124**ages, 0.05 * np.exp(-(ages - 40) / 55)


def model_with(steps, population):
    edges, mortality, lapse = rates_on(steps)
    return ji.Model(
        ji.BrownianMotion(DRIFT, VOLATILITY),
        population,
        ji.StepRate(edges, mortality),
        ji.PowerLapse(ji.StepRate(edges, lapse), REFERENCE, ELASTICITY),
        ji.Interest(force=FORCE),
    )
