"""A price rise can turn a profit into a loss: the healthy leave, and the ill stay."""

import jax
import numpy as np

import jaxins as ji

jax.config.update("jax_enable_x64", True)

model = ji.Model(
    health=ji.BrownianMotion(drift=0.0, volatility=0.1),
    population=ji.Normal(mean=-1.3, std=1.0),
    mortality=ji.StepRate([0.0], [0.005, 0.1]),
    # Only the healthy, below 0, mind the price.
    lapse=ji.PowerLapse(ji.StepRate([0.0], [0.02, 0.001]), reference=0.02, elasticity=[6.0, 0.0]),
    interest=ji.Interest(force=0.04),
)
contract = ji.Contract(sum_insured=1000.0)

premiums = np.geomspace(6, 150, 22)
returns = ji.expected_return(model, contract, premiums)
for premium, value in zip(premiums, returns, strict=True):
    bar = "#" * round(abs(value) / 4)
    print(f"{premium:6.1f} {value:8.1f} {bar if value < 0 else '':>20}|{bar if value > 0 else ''}")

zeros = ji.all_break_evens(model, contract)
print("Break-even premiums:", zeros[np.isfinite(zeros)])
