"""Each kind of file in each form that people save, and no input that ends in a traceback."""

import datetime as dt
import io
import zipfile

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from cases import DATA

import jaxins as ji
from jaxins.io import bases, grids, soa


def table_numbers(path, **options):
    table = ji.read_table(path, **options)
    parts = table.first_age, table.by_age, table.first_issue_age, table.by_year
    return [
        None if part is None else np.nan_to_num(part, nan=-1).round(12).tolist() for part in parts
    ]


def experience_rows(path, **options):
    return ji.read_experience(path, **options).cells.rows()


DAY = dt.date
KINDS = {
    "policies": (
        lambda path: ji.read_policies(path).rows(),
        [["policy_id", "issue_age", "sum_insured"], ["007", 40.5, 125000], ["Å2", 61, 2500.25]],
    ),
    "cells": (
        experience_rows,
        [
            ["issue_age", "policy_year", "exposure", "lapses", "sex"],
            [40, 1, 1250.5, 3, "F"],
            [40, 2, 99, 1, "M"],
        ],
    ),
    "records": (
        experience_rows,
        [
            ["issue_age", "issue_date", "exit_date", "status"],
            [40, DAY(2018, 3, 4), DAY(2020, 1, 25), "lapse"],
            [50, DAY(2019, 11, 2), DAY(2020, 2, 1), "death"],
        ],
    ),
    "table": (table_numbers, [["age", "rate"], [60, 0.0125], [61, 0.25]]),
    "wide table": (
        table_numbers,
        [["issue_age", 1, 2, "ultimate"], [60, 0.01, 0.02, 0.5], [61, 0.03, 0.04, 0.75]],
    ),
    "curve": (
        lambda path: np.round(ji.read_curve(path), 12).tolist(),
        [["term", "rate"], [1, 0.0125], [3, 0.02]],
    ),
}


def text_of(rows, delimiter=",", cell=str, header=str):
    lines = [map(header, map(str, rows[0])), *(map(cell, row) for row in rows[1:])]
    return "".join(delimiter.join(line) + "\n" for line in lines)


def continental(value):
    if isinstance(value, dt.date):
        return value.strftime("%d.%m.%Y")
    return value if isinstance(value, str) else f"{value:,}".translate(str.maketrans(",.", ".,"))


def ornate(value):
    if isinstance(value, dt.date):
        return value.strftime('"%B %d, %Y"')
    if isinstance(value, str):
        return {"F": "female", "M": "MALE", "lapse": "Surrendered"}.get(value, value)
    return f"{100 * value:g}%" if value < 1 else f'"${value:,}"' if value > 1000 else str(value)


def dated(pattern):
    return lambda x: x.strftime(pattern) if isinstance(x, dt.date) else str(x)


def workbook_of(*sheets):
    with xlsxwriter.Workbook(
        content := io.BytesIO(), {"default_date_format": "d/m/yy"}
    ) as workbook:
        workbook.add_worksheet("Notes").write("A1", "Nothing here")
        for rows in sheets:
            sheet = workbook.add_worksheet()
            sheet.write("A1", "As at year end")
            for number, row in enumerate(rows, start=2):
                sheet.write_row(number, 1, row)
    return content.getvalue()


FORMS = {
    **{
        name: lambda rows, name=name: text_of(rows).encode(name)
        for name in ("utf-8-sig", "utf-16", "cp1252")
    },
    "tabs": lambda rows: text_of(rows, "\t").replace("\n", "\r\n"),
    "continental": lambda rows: text_of(rows, ";", continental),
    "ornate": lambda rows: text_of(rows, cell=ornate),
    "american dates": lambda rows: text_of(rows, cell=dated("%m/%d/%Y 0:00")),
    "short dates": lambda rows: text_of(rows, cell=dated("%d-%b-%y")),
    "packed dates": lambda rows: text_of(rows, cell=dated("%Y%m%d")),
    "headers": lambda rows: text_of(rows, header=lambda x: f" {x.upper().replace('_', ' ')} "),
    "headers run together": lambda rows: text_of(rows, header=lambda x: x.replace("_", "")),
    "titles and gaps": lambda rows: "Book, 2026\n\n," + text_of(rows, ",,").replace("\n", "\n\n,"),
    "workbook": workbook_of,
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return save


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_form_reads_alike(saved, kind, form):
    read, rows = KINDS[kind]
    plain = read(saved(text_of(rows)))
    assert plain and read(saved(FORMS[form](rows))) == plain


RECORD = "issue_age,issue_date,exit_date,status\n40,03/04/2020,03/05/2020,lapse\n"
BOOK = "policy_id,issue_age,sum_insured\nA,40,5\n"


def mortality(path, **options):
    return ji.anchored_basis(ji.read_table(path, **options), None, 0.0).mortality[0].table.by_age[0]


def height(path, **options):
    return ji.read_policies(path, **options).height


@pytest.mark.parametrize(
    ("content", "read", "flag", "option", "expected"),
    [
        (
            RECORD,
            lambda p, **o: experience_rows(p, **o)[0][2],
            "--dates",
            {"dates": "mdy"},
            1 / 365,
        ),
        ("age,rate\n30,0.6\n31,0.7\n", mortality, "--mortality-per", {"per": 1000}, 0.0006),
        ("age,rate\n70,16\n71,17\n", mortality, "--mortality-per", {"per": 1000}, 0.016),
        (
            "term,rate\n1,0.5\n",
            lambda p, **o: ji.read_curve(p, **o)[0],
            "--interest-per",
            {"per": 100},
            0.005,
        ),
        (BOOK + "Total,,5\n", height, "--totals", {"totals": "skip"}, 1),
        (BOOK + ",,5\n", height, "--totals", {"totals": "skip"}, 1),
        (
            BOOK.replace("issue_age", "Alter"),
            height,
            "--column",
            {"columns": {"issue_age": "alter"}},
            1,
        ),
        (workbook_of(*[KINDS["policies"][1]] * 2), height, "--sheet", {"sheet": "Sheet3"}, 2),
    ],
    ids=lambda x: x if isinstance(x, str) and x.startswith("--") else "",
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(
    saved, content, read, flag, option, expected
):
    with pytest.raises(ji.InputError, match=flag):
        read(saved(content))
    assert read(saved(content), **option) == pytest.approx(expected)


def test_select_tables_in_wide_and_long_form(saved):
    select = [[0.01, 0.02], [0.03, 0.04]]
    assert table_numbers(saved(text_of(KINDS["wide table"][1]))) == [62, [0.5, 0.75], 60, select]
    long = "Issue age,Duration,1000qx\n60,1,10\n60,2,20\n61,1,30\n61,2,40\n"
    assert table_numbers(saved(long)) == [0, None, 60, select]
    ultimate = ji.read_table(saved(long)).as_mortality()
    assert (ultimate.first_age, ultimate.by_age.tolist()) == (61, [0.02, 0.04])


def test_an_issue_age_that_a_select_table_skips_is_refused(saved):
    ultimate = "".join(f",,,0.1,{age}\n" for age in range(60, 70))
    table = ji.read_table(saved("issue_age,1,2,ult,age\n60,.01,.02,,\n62,.03,.04,,\n" + ultimate))
    with pytest.raises(ji.InputError, match="issue_age 61 is outside"):
        ji.anchored_basis(table, None, 0.0).model_for(61, ji.Contract())


@pytest.mark.parametrize("identity", [17, 1152])
def test_soa_exports_equal_their_xml_twins(outside_file, identity):
    assert table_numbers(outside_file(f"soa_export_t{identity}.csv")) == table_numbers(
        f"soa:{identity}"
    )


def test_the_other_outside_files_are_read_as_they_are(outside_file):
    life = outside_file("hmd_usa_mltper_1x1.txt")
    assert (
        ji.read_table(life).by_age[109:].tolist() == [0.48833, 1]
        and "2015" in ji.read_table(life).name
    )
    assert ji.read_table(f"{life}#1933").by_age[0] == 0.06515
    agents = ji.read_experience(
        outside_file("uslapseagent.csv"),
        columns={"issue_age": "underwriting.age"},
        recode={"issue_age": {"Young": 25, "Middle": 45, "Old": 65}},
        duration_unit="quarters",
    ).cells
    first = agents.filter(policy_year=1).select("lapses", "exposure").sum().row(0)
    assert agents["lapses"].sum() == 11_098 and first[0] / first[1] == pytest.approx(
        0.0837, abs=3e-4
    )
    jumps = ji.read_experience(
        outside_file("lapse_by_premium_jump.csv"),
        columns={"premium_rate": "premium_jump_ratio"},
        fill={"issue_age": 40},
        skip={"premium_rate": "Y. Unknown"},
        bands=True,
    )
    assert jumps.left_out == 5 and jumps.cells.filter(policy_year=10)["lapses"][0] == 12_390


def test_tables_are_found_by_name(jaxins):
    code, printed = jaxins("tables", "2015", "vbt", "male non-smoker")
    assert code == 0 and "soa:3265" in printed and "soa:3266" not in printed
    assert not soa.search(["no such table"])


def workbook_with(old, new):
    source, content = zipfile.ZipFile(io.BytesIO(workbook_of(KINDS["policies"][1]))), io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(old, new))
    return content.getvalue()


def test_the_limits_refuse_quickly(saved, monkeypatch):
    monkeypatch.setattr(grids, "LARGEST_UNPACKED_WORKBOOK", 10**5)
    monkeypatch.setattr(bases, "MOST_STEPS", 1)
    far = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    for read, content, message in (
        (ji.read_table, "<a>" * 1000, "nests its XML over 32"),
        (ji.read_table, b"1" * (2**26 + 1), "over 64 MB"),
        (
            ji.read_policies,
            workbook_with(b"<sheetData>", b"<sheetData>" + b" " * 10**5),
            "unpacks to",
        ),
        (ji.read_policies, workbook_with(b"</sheetData>", far), "spans over"),
        (ji.read_policies, b"1" * 10**7, "has a row of over"),
        (ji.load_basis, (DATA / "basis_v1_model.toml").read_bytes(), "steps, which is the limit"),
    ):
        with pytest.raises(ji.InputError, match=message):
            read(saved(content))


SAMPLES = [
    *(
        (read, form(rows))
        for read, rows in KINDS.values()
        for form in (text_of, FORMS["continental"])
    ),
    (ji.read_policies, workbook_of(KINDS["policies"][1])),
    (ji.read_table, (DATA / "small_select_table.xml").read_text()),
    (
        ji.read_table,
        "Table Name:,T\nContent Type:,CSO\nTable # ,1\nx->id:,Age\nRow\\Column,1\n0,0.1\n1,0.2\n",
    ),
    (ji.read_table, "Title\n\nYear Age mx qx\n2000 0 0.1 0.1\n2000 1+ 0.5 1.0\n"),
    *((ji.load_basis, path.read_text()) for path in sorted(DATA.glob("basis_*.toml"))),
]
NOISE = [
    *(bytes([c]) for c in b'\0\xff",;\t\n\r-.%<>&=[]{}*^$09e '),
    b"nan",
    b"inf",
    b"1e999",
    b"9" * 30,
    b"",
]


@pytest.mark.filterwarnings("ignore::jaxins.InputWarning")
@pytest.mark.parametrize("number", range(len(SAMPLES)))
def test_no_damage_ends_in_a_traceback(saved, number):
    (read, sample), random, refused = SAMPLES[number], np.random.default_rng(number), 0
    for _ in range(60):
        content = bytearray(sample if isinstance(sample, bytes) else sample.encode())
        for _ in range(random.integers(1, 4)):
            start = random.integers(len(content) + 1)
            content[start : start + random.choice([0, 1, 2, 9])] = NOISE[
                random.integers(len(NOISE))
            ]
        try:
            read(saved(bytes(content)))
        except ji.InputError:
            refused += 1
    assert refused > 0


@pytest.mark.parametrize("spelling", ["Y", "yes", "Smoker", "SM", "TRUE", "1"])
def test_spellings_of_smoker(spelling):
    cell = {
        "issue_age": 40,
        "policy_year": 1,
        "exposure": 1,
        "deaths": 1,
        "Smoker status": spelling,
    }
    assert ji.experience_from_cells(pl.DataFrame(cell)).cells["smoker"][0] == "yes"


@pytest.mark.parametrize(
    "text",
    [
        "Alter,1,2,ultimate,age\n40,0.001,0.002,0.003,42\n",
        "Alter,duration,age,rate\n40,1,40,0.001\n40,2,41,0.002\n",
    ],
)
def test_an_attained_age_does_not_pass_for_the_issue_age(tmp_path, text):
    (path := tmp_path / "select.csv").write_text(text)
    with pytest.raises(ji.InputError, match="may be the attained age"):
        ji.read_table(path)
    table = ji.read_table(path, columns={"issue_age": "Alter"})
    assert (table.first_issue_age, table.by_year.tolist()) == (40, [[0.001, 0.002]])
