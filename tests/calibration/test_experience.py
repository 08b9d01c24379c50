"""Exposure against a count of days, and bad rows by name."""

import calendar
import collections
import datetime as dt

import numpy as np
import polars as pl
import pytest

import jaxins as ji


def by_year(policies, **options):
    cells = ji.experience_from_policies(policies, **options).cells.fill_null(0)
    return {row[0]: row[1:] for row in cells.select("policy_year", "exposure", "lapses").rows()}


def one(issued, left, status="lapse", **more):
    columns = {"issue_age": 40, "issue_date": issued, "exit_date": left, "status": status} | more
    return {name: [value] for name, value in columns.items()}


@pytest.mark.parametrize(
    ("policy", "options", "expected"),
    [
        (one("2020-02-29", "2021-02-28"), {}, {1: (1, 1)}),
        (one("2020-02-29", "2021-03-01"), {}, {1: (1, 0), 2: (1 / 365, 1)}),
        (one("2020-02-29", "2024-02-28", entry_date="2023-02-28"), {}, {4: (365 / 366, 1)}),
        (one("2019-01-31", "2019-02-28"), {}, {1: (28 / 365, 1)}),
        (one("2019-03-31", "2020-04-30"), {}, {1: (1, 0), 2: (30 / 365, 1)}),
        (one("2019-12-31", "2021-01-01"), {"study_end": "2020-12-31"}, {1: (1, 0)}),
        (one("2009-12-31", "2020-01-01"), {"study_start": "2020-01-01"}, {11: (1 / 366, 1)}),
    ],
)
def test_exposure_at_the_awkward_dates(policy, options, expected):
    found = by_year(policy, **options)
    assert found.keys() == expected.keys()
    np.testing.assert_allclose([found[year] for year in expected], list(expected.values()))


def test_exposure_agrees_with_counting_days():
    random, day = np.random.default_rng(0), dt.timedelta(1)
    start, end = dt.date(2019, 3, 1), dt.date(2021, 2, 28)
    rows, counted = [], collections.defaultdict(lambda: np.zeros(2))
    for number in range(200):
        issued = dt.date(2016, 2, 29) + day * int(random.integers(2000) * (number % 5 > 0))
        left = issued + day * int(random.integers(1, 2500)) if number % 3 else None
        rows.append((40, issued, left, "lapse" if left else "active"))

        def anniversary(n, issued=issued):
            last = calendar.monthrange(issued.year + n, issued.month)[1]
            return dt.date(issued.year + n, issued.month, min(issued.day, last))

        today, year = issued + day, 1
        while today <= min(left or end, end):
            year += today > anniversary(year)
            if today >= start:
                counted[year] += 1 / (anniversary(year) - anniversary(year - 1)).days, today == left
            today += day
    policies = pl.DataFrame(rows, ["issue_age", "issue_date", "exit_date", "status"], orient="row")
    found = by_year(policies, study_start=start, study_end=end)
    assert found.keys() == counted.keys()
    np.testing.assert_allclose([found[year] for year in counted], list(counted.values()))


def test_durations_in_quarters_with_late_entry():
    policy = {"issue_age": [40], "duration": [10], "entry_duration": [5], "status": ["Surrender"]}
    assert by_year(policy, duration_unit="quarters") == {2: (0.75, 0), 3: (0.5, 1)}


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (one("2020-05-01", "2020-04-30"), "row 1: its exit, 2020-04-30, is before its issue"),
        (one("2020-05-01", None), "row 1: exit_date is empty"),
        (one("2020-05-01", None, "in force"), "row 1: .* give the study's end"),
        (one("2021-02-29", "2022-01-01"), "row 1: issue_date must be a date"),
        (one("2020-05-01", "2020-05-01"), "row 1: it exits with no exposure"),
        (one("2020-05-01", "2021-05-01", "gone"), "row 1: status must be one of"),
    ],
)
def test_a_bad_policy_is_named(policy, message):
    with pytest.raises(ji.InputError, match=message):
        ji.experience_from_policies(policy)


def cells(**changes):
    plain = {"issue_age": [40, 50], "policy_year": [1, 1], "exposure": [9.0, 5.0], "deaths": [1, 0]}
    return plain | changes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exposure": [0.0, 5.0]}, "row 1: it has deaths but no exposure"),
        ({"deaths": [1, -1]}, "row 2: deaths must be finite and not negative"),
        ({"exposure": [9.0, -5.0]}, "row 2: exposure must be"),
        ({"policy_year": [1, 0]}, "row 2: policy_year must be a whole number from 1"),
        ({"exposure": [0.0, 0.0], "deaths": [0, 0]}, "no exposure"),
        ({"sex": ["F", None]}, "row 2: sex is empty"),
    ],
)
def test_a_bad_cell_is_named(changes, message):
    with pytest.raises(ji.InputError, match=message):
        ji.experience_from_cells(cells(**changes))


def test_empty_cells_count_for_nothing_and_like_cells_are_pooled():
    assert ji.experience_from_cells(cells(exposure=[9.0, 0.0])).cells.height == 1
    pooled = ji.experience_from_cells(cells(issue_age=[40, 40], Gender=["Male", "m"])).cells
    assert pooled.select("exposure", "deaths", "lapses", "sex").rows() == [(14.0, 1.0, None, "m")]


def test_tables_give_their_own_rates_and_no_more():
    table = ji.read_table("soa:1629")
    found = ji.experience_from_tables(None, table, [75]).cells
    np.testing.assert_allclose(-np.expm1(-found["lapses"] / found["exposure"]), table.by_year[0])
    assert "by number of policies" in ji.read_table("soa:1626").name
