"""What the last release offered still works, and gives the same numbers."""

import json

import numpy as np
import polars as pl
import pytest
import released

RECORD = json.loads((released.DATA / "release_1.json").read_text())


@pytest.fixture(scope="module")
def today():
    return released.interface()


def test_every_call_that_worked_still_does(today):
    for name, arguments in RECORD["arguments"].items():
        now = today["arguments"][name]
        assert [argument for argument in now if argument in arguments] == arguments, name
        positional = [argument for argument in arguments if argument[1].startswith("POSITIONAL")]
        assert now[: len(positional)] == positional, name
        assert all(
            new[2] != "required" or new[1] == "VAR_KEYWORD" for new in now if new not in arguments
        ), name


@pytest.mark.parametrize("part", ["attributes", "flags"])
def test_no_attribute_or_flag_has_gone(today, part):
    for owner, names in RECORD[part].items():
        assert set(names) <= set(today[part][owner]), owner


def test_statuses_keep_their_numbers(today):
    assert RECORD["statuses"].items() <= today["statuses"].items()


@pytest.mark.parametrize("basis", released.BASES)
def test_results_have_not_moved(basis):
    for name, found in released.results(basis).items():
        found, expected = (
            pl.DataFrame(x, strict=False) for x in (found, RECORD["results"][basis][name])
        )
        assert found.columns == expected.columns, name
        for column in expected:
            if column.dtype != pl.Float64:
                assert found[column.name].to_list() == column.to_list(), (name, column.name)
                continue
            # Convexity is a second difference, which magnifies rounding ten million times.
            tolerance = 1e-6 if name == "interest risk" else 1e-9
            np.testing.assert_allclose(
                found[column.name],
                column,
                tolerance,
                tolerance * column.abs().max(),
                err_msg=f"{name}: {column.name}",
            )
