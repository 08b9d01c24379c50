"""Tables of any name, and by attained age, against look-ups in plain Python."""

import numpy as np
import polars as pl
import pytest
from published import saved

import jaxins as ji
from jaxins.book.rate_tables import RateTable
from jaxins.fields.audit import Audit
from jaxins.fields.policies import Policies

LIFE = np.inf
BY_AGE = "age,rate\n40,1\n41,2\n42,3\n"


def look_up(table, ages, terms, needed=None, years=6, **columns):
    """Each policy's rates per 1,000 by policy year, the problems, and the audit."""
    policies = Policies(
        {name: pl.Series(x, strict=False) for name, x in {"issue_age": ages, **columns}.items()}
    )
    terms = np.array(terms, float)
    numbers = {"issue_age": np.array(ages, float), "term": terms, "premium_term": terms}
    row = table.rows_for(policies, numbers, terms if needed is None else np.array(needed))
    going_on = np.minimum(np.arange(years), table.rates.shape[1] - 1)
    audit = Audit()
    audit.add(policies.findings, policies.sound)
    return (1000 * table.rates[row][:, going_on]).round(9).tolist(), policies.problems, audit


def read(tmp_path, name, text, /, **options):
    return RateTable.of(name, ji.read_rates(saved(tmp_path, text), **options))


@pytest.mark.parametrize("name", ["yrt", "premium", "surrender_values", "benefit"])
@pytest.mark.parametrize("select_years", [1, 3])
def test_rates_follow_the_attained_age(name, select_years):
    random, last = np.random.default_rng(0), {"M": 60, "F": 70}
    truth = {
        (sex, age, year): float(random.integers(1, 999))
        for sex in last
        for age in range(20, last[sex] + 1)
        for year in range(1, select_years + 1)
    }
    rows = [(*key, rate) for key, rate in truth.items()]
    frame = pl.DataFrame(rows, ["sex", "attained_age", "policy_year", "rate"], orient="row")
    table = RateTable.of(name, frame.sample(fraction=1, shuffle=True, seed=0))
    ages, sexes = random.uniform(20, 61, 50).tolist(), random.choice(["M", "F"], 50).tolist()
    rates, problems, _ = look_up(table, ages, [LIFE] * 50, years=80, sex=sexes)
    assert not problems
    assert rates == [
        [truth[sex, min(int(age) + t - 1, last[sex]), min(t, select_years)] for t in range(1, 81)]
        for age, sex in zip(ages, sexes, strict=True)
    ]


def test_a_missing_age_is_named_and_only_whole_life_outlasts_the_table():
    table = RateTable.of("yrt", {"age": [40, 41, 43, 44], "yrt": [1, 2, 4, 5]})
    ages, terms = [40, 40, 43, 43, 39, 45, 40, 43.9], [2, 3, 2, 3, 1, LIFE, LIFE, LIFE]
    rates, problems, audit = look_up(table, ages, terms, years=3)
    missing = {1: 42, 3: 45, 4: 39, 5: 45, 6: 42}
    assert problems.keys() == missing.keys()
    for row, age in missing.items():
        assert f"the yrt table has no rate for attained age {age} " in problems[row]
    assert rates[7] == [4, 5, 5]
    assumed = audit.of_kind("assumed")
    assert assumed["whole life, so the last age's rate in the yrt table goes on"].rows == 1


@pytest.mark.parametrize(
    "text",
    [
        BY_AGE,
        "Age,YRT\n40,1\n41,2\n42,3\n",
        "Attained Age;yrt (%)\n40;0,1\n41;0,2\n42;0,3\n",
        "issue_age,age,rate\n40,40,1\n40,41,2\n40,42,3\n",
        "Entry age,Age,Year,yrt\n40,40,1,1\n40,41,2,2\n40,42,3,3\n",
        "age,attained_age,rate\n40,40,1\n40,41,2\n40,42,3\n",
        "age,1,2\n40,1,9\n41,9,2\n42,9,3\n",
        "sex,Age 40,Age 41,Age 42\nF,1,2,3\n",
        "sex,Attained age 40,Attained age 41,Attained age 42\nF,1,2,3\n",
        "issue_age,Age 40,Age 41,Age 42\n40,1,2,3\n41,,7,8\n",
    ],
)
@pytest.mark.parametrize("options", [{}, {"name": "yrt"}])
def test_layouts_by_attained_age(tmp_path, text, options):
    table = read(tmp_path, "yrt", text, **options)
    rates, problems, _ = look_up(table, [40, 40], [3, 4], years=3, sex=["F", "F"])
    assert rates[0] == [1, 2, 3]
    assert list(problems) == [1] and "attained age 43" in problems[1]


@pytest.mark.parametrize("name", ["premium", "surrender_values", "benefit", "scale"])
def test_a_lone_age_is_the_issue_age_in_the_built_in_tables(tmp_path, name):
    for table in (read(tmp_path, name, BY_AGE), RateTable.of(name, {"age": [40], "rate": [1]})):
        rates, problems, audit = look_up(table, [40], [20], years=3)
        assert rates == [[1, 1, 1]] and not problems
        assert list(audit.of_kind("assumed")) == [f"only 'age' in the {name} table, so issue age"]
    both = read(tmp_path, name, "issue_age,age,rate\n40,40,1\n40,41,2\n")
    rates, _, audit = look_up(both, [40], [2], years=2)
    assert rates == [[1, 2]] and not audit.of_kind("assumed")


def test_a_lone_age_outlasts_edits_and_files(tmp_path):
    frame = ji.read_rates(saved(tmp_path, BY_AGE))
    assert frame.columns == ["issue_age", "rate"] and frame.rows() == [(40, 1), (41, 2), (42, 3)]
    edited = frame.filter(pl.col("issue_age") > 40).with_columns(rate=2 * pl.col("rate"))
    named = ji.read_rates(saved(tmp_path, BY_AGE), name="yrt").with_columns(rate=2 * pl.col("rate"))
    for given in (edited, ji.read_rates(saved(tmp_path, named.write_csv()))):
        for name, expected in (("yrt", [4, 6]), ("premium", [4, 4])):
            assert look_up(RateTable.of(name, given), [41], [2], years=2)[0] == [expected]
    stated = read(tmp_path, "yrt", BY_AGE, columns={"issue_age": "age"})
    assert look_up(stated, [40], [2], years=2)[0] == [[1, 1]]
    assert len(ji.read_rates(saved(tmp_path, BY_AGE), skip={"issue_age": 41})) == 2


def test_only_its_own_name_heads_a_table(tmp_path):
    with pytest.raises(ji.InputError, match="the dividend table needs a column rate or dividend"):
        read(tmp_path, "dividend", "age,yrt\n40,1\n")
    banded = "YRT\nage,band,yrt\n40,1,3\n40,2,5\n"
    table = read(tmp_path, "yrt", banded, name="yrt")
    assert look_up(table, [40], [1], years=1, band=["2"])[0] == [[5]]
    with pytest.raises(ji.InputError, match="needs a column rate"):
        ji.read_rates(saved(tmp_path, banded))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,rate\n40.5,1\n", "attained_age must be a whole number"),
        ("attained_age,rate\n1e9,1\n", "attained_age must be a whole number"),
        ("age,rate\n40,1\n40,2\n", "another row has the same keys"),
        ("issue_age,age,rate\n40,39,1\n", "below the issue age"),
        ("issue_age,age,policy_year,rate\n40,41,1,1\n", "at the year's start"),
        ("issue_age,attained_age,age,rate\n40,40,40,1\n", "take it out"),
    ],
)
def test_unusable_ages_are_refused(tmp_path, text, message):
    with pytest.raises(ji.InputError, match=message):
        read(tmp_path, "yrt", text)


def test_a_table_for_payments_serves_those_who_need_it():
    table = RateTable.of("yrt", {"age": [40], "rate": [1]})
    assert table.serves(Policies({"yrt": pl.Series([1.0, None])})).all()
    _, problems, audit = look_up(table, [40, 70], [1, 1], needed=[1, 0])
    assert not problems and audit.of_kind("table")["yrt table"].rows == 1
    _, _, audit = look_up(table, [40], [1], needed=[0])
    assert audit.warnings == ["the yrt table served no row; no payment reads it"]


def test_a_label_says_whose_table_it_is():
    table = RateTable.of("premium", {"issue_age": [40], "rate": [1]}, label="ROP20")
    _, problems, audit = look_up(table, [40, 41], [1, 1])
    assert problems == {1: "the premium table of ROP20 has no rate for issue_age 41"}
    assert list(audit.describe()["Tables"]) == ["Premium table of ROP20"]
    assert "no policy of ROP20 needs it" in look_up(table, [40], [1], needed=[0])[2].warnings[0]
    with pytest.raises(ji.InputError, match="the premium table of ROP20 is not usable"):
        RateTable.of("premium", {"rate": [-1]}, label="ROP20")


def test_a_scale_by_attained_age_is_the_same_as_one_by_policy_year():
    basis = ji.anchored_basis(0.01, 0.05, 0.04)
    book = {"issue_age": [40, 41], "sum_insured": [1e5] * 2, "premium": [900] * 2, "term": [5] * 2}
    by_year = {"policy_year": [3, 4, 5], "multiple": [1.1, 1.2, 1.3]}
    by_age = by_year | {"policy_year": [3] * 3, "attained_age": [42, 43, 44]}
    expected, found = (ji.value_portfolio(basis, book, scale=x) for x in (by_year, by_age))
    assert found["value"][0] == pytest.approx(expected["value"][0], rel=1e-12)
    assert "the scale table has no rate for attained age 45" in found["problem"][1]


def test_a_command_finds_rates_under_the_name_of_their_table(jaxins, tmp_path):
    table = saved(tmp_path, "age,band,yrt\n40,1,3\n40,2,5\n")
    book = saved(tmp_path, "issue_age,sum_insured,premium,term,band\n41,1000,5,1,2\n")
    printed = jaxins("check", book, "--mortality=1%", "--interest=0", f"--rates=yrt={table}")[1]
    assert "no payment reads the yrt table" in " ".join(printed.split())  # So it was understood.
