"""A quantity in a table, curve, scale or rate table is the same in every accepted notation."""

import numpy as np
import polars as pl
import pytest
from published import saved, workbook

import jaxins as ji
from jaxins.book.rate_tables import RateTable
from jaxins.book.scales import Scale

SHARES = {"%": 100, "percent": 100, "‰": 1000, "per 1000": 1000, "bp": 10_000}
TIMES = {"years": 1, "Y": 1, "months": 12, "Mo": 12, "quarters": 4}
PLACES = ("header", "cells", "both", "row of units")
# The reader, a key, a quantity, and what a bare number of that quantity is per.
KINDS = {
    "mortality": (lambda x, **o: ji.read_table(x, **o).by_age, "age", "qx", 1),
    "by sex": (lambda x, **o: ji.read_table(x, **o)["sex=F"].by_age, "age", "Female", 1),
    "lapse": (lambda x, **o: ji.read_table(x, **o).by_year[0], "policy_year", "lapse", 1),
    "curve": (ji.read_curve, "term", "spot", 1),
    "improvement": (lambda x, **o: ji.read_improvement(x, **o).rates[:, 0], "age", "rate", 1),
    "rates": (lambda x: RateTable.of("premium", as_given(x)).rates[:, 0], "term", "rate", 1000),
    "scale": (lambda x: Scale.of(as_given(x)).table.rates[0], "policy_year", "multiple", 1),
}


def as_given(source):
    return source if isinstance(source, pl.DataFrame) else ji.read_rates(source)


def column(name, numbers, unit, factor, place):
    """A header, its cell in a row of units, and the other cells."""
    header = f"{name} ({unit})" if place in ("header", "both") else name
    suffix = f" {unit}" if place in ("cells", "both") else ""
    cells = [f"{x * factor:.10g}{suffix}" for x in numbers]
    return [header, unit if place == "row of units" else "", *cells]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_every_notation_gives_the_same_rates(tmp_path, kind, seed):
    (read, key, name, bare), random = KINDS[kind], np.random.default_rng(seed)
    keys, truth = np.arange(1, 5), random.uniform(0.001, 0.05, 4).round(6)
    times = {"years": 1} if key == "policy_year" else TIMES

    def check(columns, **options):
        if kind == "by sex":
            columns = [*columns, [str(columns[1][0]).replace("Female", "Male"), *columns[1][1:]]]
        rows = [*zip(*columns, strict=True)]
        sources = [workbook(tmp_path, Sheet=rows)]
        if not isinstance(rows[-1][1], tuple):
            text = "".join(";".join(row) + "\n" for row in rows)
            is_plain = random.random() < 0.5
            mark = {"decimal": "." if is_plain else ","}
            path = saved(tmp_path, text if is_plain else text.replace(".", ","))
            if kind in ("rates", "scale"):
                sources.append(ji.read_rates(path, **mark))
                if not any(rows[1]):  # The same, as a frame in Python.
                    sources.append(pl.DataFrame({x[0]: x[2:] for x in columns}))
            else:
                assert read(path, **options, **mark) == pytest.approx(truth), rows
        for source in sources:
            assert read(source, **options) == pytest.approx(truth), rows

    plain_keys = column(key, keys, "", 1, None)
    check([plain_keys, column(name, truth, "", bare, None)])
    for unit, factor in SHARES.items():
        for place in PLACES:
            time = random.choice([*times])
            first = column(key, keys, time, times[time], random.choice(PLACES))
            check([first, column(name, truth, unit, factor, place)])
            if kind not in ("rates", "scale"):
                check([first, column(name, truth, unit, factor, place)], per=factor)
        if kind not in ("rates", "scale"):
            check([plain_keys, column(name, truth, "", factor, None)], per=factor)
    for header in (name, f"{name} (%)"):
        check([plain_keys, [header, "", *((x, "0.00%") for x in truth)]])
        check([plain_keys, [header, "", *((100 * x, '0.00"%"') for x in truth)]])
