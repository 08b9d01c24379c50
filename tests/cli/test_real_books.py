"""lifelib's model points for four countries, valued on EIOPA's curve and checked by plain sums."""

import json
import shlex
from pathlib import Path

import by_hand
import lifelib
import numpy as np
import openpyxl
import polars as pl
import pytest

pytestmark = pytest.mark.slow

LIBRARIES = Path(lifelib.__file__).parent / "libraries"
BASIS = "--mortality soa:3265 --lapse 5% --lapse-timing due-dates"
CURVE = "--sheet interest=RFR_spot_no_VA --column interest.rate=Euro"
RATED = "--column mortality_multiplier=rating_factor"
# For each book: the flags that its warnings ask for, and its rows that cannot be valued.
BOOKS = {
    "uslib/products/term_life": ("--column term_years=plan", 0),
    "uslib/products/whole_life": ("", 0),
    "uklib/products/term_assurance": ("--skip shape=decreasing", 3),
    "uklib/products/whole_of_life": (
        "--column premium_term_months=cessation_months --frequency monthly",
        0,
    ),
    "jplib/products/term_life": ("", 0),
    "jplib/products/whole_life": ("--column mortality_multiplier=mort_adj --frequency annual", 0),
    "delib/products/risikolebensversicherung": (f"{RATED} --ignore benefit_schedule_id", 1),
    "delib/products/kapitallebensversicherung": (f"{RATED} --fill product=endowment", 0),
}


def euro_spots(path):
    rows = openpyxl.load_workbook(path, read_only=True, data_only=True)["RFR_spot_no_VA"]
    return [spot for (spot,) in rows.iter_rows(11, 160, 3, 3, values_only=True)]


def present_values(policy, spots, frequency):
    """Of the claims, and of 1 a year while premiums are due."""
    m, start = int(policy.get("frequency") or frequency), int(policy.get("duration") or 0)
    periods = np.arange(start * m, int(policy.get("term") or 150) * m)
    rates = np.array(by_hand.select_rates(3265, int(policy["issue_age"])))[periods // m]
    surviving = (1 - rates) ** (policy.get("mortality_multiplier", 1) / m)
    in_force = np.cumprod(np.append(1, surviving * 0.95 ** (1 / m)))[:-1]
    discounts = np.array([by_hand.discount(spots, n / m) for n in range(len(periods) + 1)])
    paying = periods < (policy.get("premium_term") or np.inf) * m
    claims = policy["sum_insured"] * (in_force * (1 - surviving)) @ discounts[1:]
    return claims, (in_force * paying) @ discounts[:-1] / m


@pytest.mark.parametrize("book", BOOKS)
def test_a_countrys_model_points(jaxins, outside_file, book):
    curve, (flags, bad) = outside_file("EIOPA_RFR_20221231_Term_Structures.xlsx"), BOOKS[book]
    if not (path := LIBRARIES / book / "model_point_table.csv").exists():
        pytest.skip(f"this version of lifelib has no {book}")
    options = shlex.split(f"{BASIS} {CURVE} {flags} --strict --keep-going --out o.json")
    code, printed = jaxins("value", path, "--interest", curve, *options)
    assert code == (1 if bad else 0), printed
    record, rows = json.loads(Path("o.json").read_text()).values()
    valued = pl.DataFrame(rows, infer_schema_length=None).filter(status="ok")
    assert valued.height == len(rows) - bad

    spots = euro_spots(curve)
    for policy in valued.iter_rows(named=True):
        claims, annuity = present_values(policy, spots, 12 if "monthly" in flags else 1)
        assert policy["pv_claims"] == pytest.approx(claims, rel=1e-6)
        if policy.get("premium"):
            assert policy["pv_premiums"] == pytest.approx(policy["premium"] * annuity, rel=1e-6)
    for column, default in {
        "premium": "No premium, so the one that broke even at issue",
        "premium_term": "No premium term, so premiums throughout the cover",
        "duration": "No duration, so new",
    }.items():
        lacking = valued[column].null_count() if column in valued.columns else valued.height
        assert record["assumed"].get(default, "0 rows").startswith(f"{lacking} row")
