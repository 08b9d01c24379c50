"""Health from every SOA select table and, given the path of the SOA's study, predicted lapses."""

import collections
import re
import sys

import numpy as np
import polars as pl
from harness import insist, print_table
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression
from soa_prices import mortality_tables

import jaxins as ji
from jaxins.bases.select_health import read_health

KEYS = ["issue_age", "premium_jump", "policy_year"]


def every_select_table():
    outcomes, found = collections.Counter(), []
    for identity, table in mortality_tables():
        if table.first_issue_age is None:
            continue
        try:
            found.append(read_health([table.as_mortality()]))
        except ji.InputError as error:
            reason = str(error).rpartition(": ")[2].partition(";")[0]
            outcomes[re.sub(r"\d+ years?", "N years", reason)] += 1
            continue
        outcomes["it tells"] += 1
        insist(np.isfinite(found[-1]).all(), f"soa:{identity} gives no numbers")
    print_table(f"{outcomes.total()} select tables", ["Outcome", "Tables"], outcomes.most_common())
    ranges = np.quantile(found, [0.05, 0.5, 0.95], axis=0).T.round(3)
    rows = [[name, *x] for name, x in zip(found[0]._fields, ranges, strict=True)]
    print_table("What they tell", ["", "5%", "Median", "95%"], rows)


def later_years(path):
    cells = pl.read_csv(path)
    known, later = (
        ji.experience_from_cells(cells.filter(when), classes=[], initial_exposure=True)
        for when in (pl.col("study_year") <= 2007, pl.col("study_year") > 2007)
    )
    fit = ji.calibrate(known, mortality=ji.read_table("soa:3265"))
    wanted = fit.predict(later).filter(pl.col("policy_year").is_between(10, 12)).sort(KEYS[::-1])
    seen = known.cells.with_columns(rate=pl.col("lapses") / pl.col("exposure"))

    def regressed(year):
        own = seen.filter(policy_year=year)
        inputs = (pl.col("issue_age"), pl.col("premium_jump").log())
        weights = np.append(own["lapses"], own["exposure"] - own["lapses"])
        regression = LogisticRegression(C=1e12, tol=1e-10, max_iter=1000).fit(
            np.tile(own.select(inputs), (2, 1)), np.repeat([1, 0], own.height), weights
        )
        return regression.predict_proba(wanted.filter(policy_year=year).select(inputs).to_numpy())[
            :, 1
        ]

    trees = HistGradientBoostingRegressor(min_samples_leaf=5, early_stopping=False, random_state=0)
    trees.fit(seen.select(KEYS).to_numpy(), seen["rate"].to_numpy(), seen["exposure"].to_numpy())
    exposure, actual, expected = wanted.select("exposure", "actual", "expected").to_numpy().T
    predictions = {
        "jaxins": expected / exposure,
        "A logistic regression for each year": np.concatenate([*map(regressed, (10, 11, 12))]),
        "Gradient-boosted trees": trees.predict(wanted.select(KEYS).to_numpy()),
    }
    rows = [
        [name, f"{100 * np.average((x - actual / exposure) ** 2, weights=exposure) ** 0.5:.2f}"]
        for name, x in predictions.items()
    ]
    print_table("Lapse in policy years 10 to 12 of 2008 and 2009", ["", "RMS, in points"], rows)


if __name__ == "__main__":
    every_select_table()
    if len(sys.argv) > 1:
        later_years(sys.argv[1])
