"""A finite cohort approaches the thermodynamic limit, in its mean and in its spread."""

from statistics import NormalDist

import jax

import jaxins as ji

jax.config.update("jax_enable_x64", True)

EDGES = [-0.5, 0.0, 0.5, 1.0]
contract, premium = ji.Contract(), 0.14


def model_of(population):
    return ji.Model(
        health=ji.BrownianMotion(drift=0.1, volatility=0.8),
        population=population,
        mortality=ji.StepRate(EDGES, [0.02, 0.04, 0.08, 0.15, 0.3]),
        lapse=ji.PowerLapse(ji.StepRate(EDGES, [0.2, 0.12, 0.08, 0.05, 0.02]), 0.1, 1.0),
        interest=ji.Interest(force=0.05),
    )


limit = ji.expected_return(model_of(ji.Normal(0.0, 0.5)), contract, premium)
print(f"In the limit each policy returns {limit:.5f}.\n")
print("lives   R(N, p) / N   spread per life   chance of loss")
rows = []
for lives in (10, 100, 1000):
    model = model_of(
        ji.Points([NormalDist(0, 0.5).inv_cdf((n + 0.5) / lives) for n in range(lives)])
    )
    mean = ji.cohort_return(model, contract, premium) / lives
    cohorts = ji.simulate_cohorts(
        model, contract, premium, jax.random.key(0), cohorts=100, steps_per_year=4
    )
    print(f"{lives:5} {mean:13.5f} {cohorts.std / lives:17.4f} {cohorts.chance_of_loss:16.0%}")
    rows.append((mean - limit, cohorts.std / lives))
