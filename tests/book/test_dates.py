"""Durations and issue ages from dates."""

import datetime

import numpy as np
import polars as pl
import pytest

import jaxins as ji
from jaxins.model.table import Table

BASIS = ji.anchored_basis(Table("made up", by_age=np.linspace(0.001, 0.3, 100)), 0.05, 0.04)


@pytest.mark.parametrize(
    ("issued", "today", "months"),
    [
        ("2020-03-15", "2025-03-15", 60),
        ("2020-02-29", "2025-02-28", 60),
        ("2020-02-29", "2024-02-29", 48),
        ("2020-02-29", "2024-02-28", 47 + 30 / 31),
        ("2020-01-31", "2024-04-30", 51),
        ("2020-02-28", "2024-02-29", 48 + 1 / 29),
        ("2020-01-01", "2024-12-31", 59 + 30 / 31),
        ("2025-03-31", "2024-12-31", -3),
    ],
)
def test_durations_from_dates(issued, today, months):
    policy = {"issue_age": 50, "sum_insured": 1e5, "premium": 700.0, "frequency": 4, "term": 20}
    frame = pl.DataFrame([policy]).with_columns(issue_date=datetime.date.fromisoformat(issued))
    found = ji.value_portfolio(BASIS, frame, valuation_date=today)
    stated = ji.value_portfolio(BASIS, pl.DataFrame([policy | {"duration": months / 12}]))
    assert found["value"][0] == pytest.approx(stated["value"][0], rel=1e-12)


@pytest.mark.parametrize(("age_basis", "age"), [("nearest", 50), ("last", 49)])
def test_ages_from_dates(age_basis, age):
    dates = {
        "birth_date": ["1970-08-31", "soon"],
        "issue_date": ["2020-02-29"] * 2,
        "sum_insured": [1e5] * 2,
    }
    found = ji.price_portfolio(BASIS, dates, age_basis=age_basis)
    stated = ji.price_portfolio(BASIS, {"issue_age": [age], "sum_insured": [1e5]})
    assert found["break_even_premium"][0] == pytest.approx(stated["break_even_premium"][0])
    assert "birth_date must be a date" in found["problem"][1]
