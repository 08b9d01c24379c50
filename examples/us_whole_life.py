"""Fit the built-in basis `us-whole-life` again: python examples/us_whole_life.py BASIS.toml

Mortality is the 2015 VBT for non-smokers. Lapse is the LIMRA/SOA 2005-07 whole-life study by issue
age, scaled for each sex by that study's tables by sex. It needs the extra [soa].
"""

import dataclasses
import sys

import jax
import numpy as np
import polars as pl

import jaxins as ji

jax.config.update("jax_enable_x64", True)

ISSUE_AGES = range(25, 76, 5)
SOURCES = {"m": ("soa:3265", "soa:1621"), "f": ("soa:3266", "soa:1622")}


def experience_of(sex):
    mortality, by_sex = map(ji.read_table, SOURCES[sex])
    ratio = np.mean(by_sex.by_year[0, :25]) / np.mean(ji.read_table("soa:1539").by_year[0, :25])
    lapse = {}
    for age in range(25, 76, 10):
        table = ji.read_table(f"soa:{1624 + (age - 25) // 10}")
        lapse[age] = dataclasses.replace(table, by_year=ratio * table.by_year)
    sides = (
        ji.experience_from_tables(mortality, None, ISSUE_AGES),
        ji.experience_from_tables(None, lapse, list(lapse)),
    )
    return pl.concat(side.cells for side in sides).with_columns(sex=pl.lit(sex))


if __name__ == "__main__":
    cells = pl.concat(map(experience_of, SOURCES))
    fit = ji.calibrate(ji.Experience(cells, ("sex",), counted=False), interest=0.04)
    print(fit)
    source = "us-whole-life: fitted to the 2015 VBT (non-smokers) and LIMRA/SOA 2005-07 lapses"
    notes = fit.basis.notes | {"Basis": source}
    basis = dataclasses.replace(fit.basis, ages=(18.0, 86.0), notes=notes)
    ji.save_basis(basis, sys.argv[1] if len(sys.argv) > 1 else "us_whole_life.toml")
