"""The command line, as a user meets it."""

import math
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from cases import soa_rates

import jaxins as ji
from jaxins.book.methods import premiums

EXAMPLE = Path(__file__).parents[2] / "examples" / "policies.csv"
TABLES = ("--mortality", "soa:3265", "--lapse", "soa:1630", "--interest", "0.04", "--attained-age")


def double_decrement_premium(age, deaths, lapses, interest):
    """Per unit, a year of age at a time. Each table's last rate goes on for ever."""
    annuity = assurance = 0.0
    discounted_survival = 1.0
    for year in range(math.floor(age), 400):
        death, lapse = (-math.log(1 - table[min(year, max(table))]) for table in (deaths, lapses))
        force = death + lapse + math.log(1 + interest)
        survival = math.exp(-force * (year + 1 - max(age, year)))
        annuity += discounted_survival * (1 - survival) / force
        assurance += discounted_survival * (1 - survival) / force * death
        discounted_survival *= survival
    return assurance / annuity


def test_lifelib_policies_match_a_double_decrement_calculation(jaxins, outside_file, monkeypatch):
    monkeypatch.delattr(premiums, "price_directly")  # So that only the tuned path can do it.
    source = outside_file("lifelib_whole_life_us.csv")
    as_continuous = "--ignore", "premium_mode,premium_period,duration_inforce"
    code, printed = jaxins("price", source, *TABLES, *as_continuous, "--out", "priced.csv")
    assert code == 0 and "face_amount as sum_insured" in printed and "risk_class" in printed
    tables = soa_rates(3265, 1), soa_rates(1630, 0)
    policies = pl.read_csv(source).select("issue_age", "face_amount").rows()
    expected = [amount * double_decrement_premium(age, *tables, 0.04) for age, amount in policies]
    assert pl.read_csv("priced.csv")["break_even_premium"].to_list() == pytest.approx(
        expected, 1e-10
    )


def test_a_last_rate_of_one_closes_a_table(jaxins):
    Path("table.csv").write_text("age,rate\n60,0.2\n61,1\n")
    Path("book.csv").write_text("issue_age,sum_insured\n60.5,1\n")
    code, printed = jaxins(
        "price",
        "book.csv",
        "--mortality",
        "table.csv",
        "--interest",
        "0",
        "--attained-age",
        "--out",
        "out.csv",
    )
    assert code == 0 and "closes the table" in printed
    years_lived = (1 - 0.8**0.5) / -math.log(0.8)
    assert pl.read_csv("out.csv")["break_even_premium"][0] == pytest.approx(1 / years_lived, 1e-10)


@pytest.mark.parametrize("out", ["out.csv", "out.parquet", "out.xlsx"])
def test_the_standard_basis_in_each_output_format(jaxins, out):
    code, printed = jaxins("price", EXAMPLE, "--basis", "standard", "--out", out)
    assert code == 0 and "illustrative" in printed and "Not used  sex" in printed
    written = ji.read_policies(out)
    expected = ji.price_portfolio(ji.load_basis("standard"), ji.read_policies(EXAMPLE))
    assert written["policy_id"].to_list() == expected["policy_id"].to_list()
    premiums = written["break_even_premium"].cast(pl.Float64).to_list()
    assert premiums == pytest.approx(expected["break_even_premium"].to_list(), rel=1e-14)


BAD_BOOK = "policy_id,issue_age,sum_insured\nA,40,1000\n\nB,7,1000\nC,40,-1\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("book.csv", *TABLES), "row 4 (policy B): issue_age 7 is outside"),
        (("book.csv", *TABLES), "row 5 (policy C): sum_insured must be"),
        (("absent.csv", *TABLES), "cannot read absent.csv"),
        (("out.csv", *TABLES), "one of the inputs"),
        (("book.csv",), "give --basis"),
        (("book.csv", "--basis", "nonesuch"), "no basis 'nonesuch'"),
        (("book.csv", "--basis", "standard", "--lapse", "0.04"), "only --interest, "),
        (("book.csv", "--mortality", "soa:1630", "--interest", "0.04"), "is a lapse table"),
        (("book.csv", "--mortality", "soa:3265", "--interest", "4"), "such as 0.04"),
        (
            ("book.csv", "--mortality", "soa:3265", "--interest", "0", "--lapse", "-0.1"),
            "lapse rate",
        ),
        (
            ("book.csv", "--mortality", "soa:3265", "--interest", "-0.9", "--attained-age"),
            "value is infinite",
        ),
    ],
)
def test_a_mistake_leaves_the_output_as_it_was(jaxins, arguments, message):
    Path("book.csv").write_text(BAD_BOOK)
    Path("out.csv").write_text("earlier results")
    code, printed = jaxins("price", *arguments, "--out", "out.csv")
    assert code == 1 and message in printed
    assert Path("out.csv").read_text() == "earlier results"
    assert sorted(path.name for path in Path().iterdir()) == ["book.csv", "out.csv"]


def test_keep_going_writes_the_good_rows_and_still_fails(jaxins):
    Path("book.csv").write_text(BAD_BOOK)
    code, _ = jaxins("price", "book.csv", *TABLES, "--out", "out.csv", "--keep-going")
    assert code == 1
    assert pl.read_csv("out.csv")["break_even_premium"].is_null().to_list() == [False, True, True]


def test_help_does_not_load_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxins", "price", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Example:" in done.stdout and " jax\n" not in done.stderr and " typer\n" in done.stderr
