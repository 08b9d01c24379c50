"""Fit lapse and its response to price, with mortality held at a flat rate for lack of a table.

experience.csv is simulated, with an elasticity of 0.8.
"""

from pathlib import Path

import jax
import polars as pl

import jaxins as ji

jax.config.update("jax_enable_x64", True)

cells = pl.read_csv(Path(__file__).with_name("experience.csv")).drop("deaths")
fit = ji.calibrate(cells, mortality=0.003)
print(fit)
print(fit.actual_to_expected("price"))
elasticity = fit.parameters.filter(parameter="lapse.elasticity").row(0, named=True)
