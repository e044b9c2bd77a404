import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarelib as rl
from rarelib.cli import main

COMMON = rl.SquareRootFactor(reversion=1, level=0.02, volatility=0.1, start=0.02)
CLEAN = """name,reversion,level,volatility,start,loading
Société,1.25,0.023,0.1,0.02,1.125
007,0.5,0.01,0,0.011,0
NA,1,0.007,0.2,0.03,0.5
"""
EXPECTED = {
    "names": ["Société", "007", "NA"],
    "reversion": [1.25, 0.5, 1],
    "level": [0.023, 0.01, 0.007],
    "volatility": [0.1, 0, 0.2],
    "start": [0.02, 0.011, 0.03],
    "loading": [1.125, 0, 0.5],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
MATRIX = "to \\ from,NA,Société,007\n007,0.1,0.2,\nNA,0,0.3,0.4\nSociété,0.5,0,0.6\n"


@pytest.fixture
def load(tmp_path):
    def from_content(content, matrix=None, **options):
        path = tmp_path / "my.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        if matrix is not None:
            options["contagion"] = tmp_path / "links.csv"
            options["contagion"].write_bytes(matrix.encode())
        return rl.DefaultPortfolio.from_table(path, common=COMMON, **options)

    return from_content


def fields(model):
    return {name: list(getattr(model, name)) for name in EXPECTED}


def with_columns(header, cells):
    first, *rest = CLEAN.splitlines()
    return "\n".join([f"{first},{header}", *map(",".join, zip(rest, cells, strict=True))])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace("0.023", "2.3%").replace("0.2,", " 20 % ,"),
        CLEAN.replace("level", "Level (%)")
        .replace("0.023", "2.3")
        .replace("0.01,", "1%,")
        .replace("0.007", "0.7"),
        CLEAN.replace("name,reversion", " NAME , Reversion\xa0"),
        "Our book, 2026\n\n" + CLEAN.replace("\n007", "\n,,,,,\n\n007") + "# end\n",
        with_columns("rating,", ['"A, stable",x', "B,", ","]),
    ],
)
def test_files_as_people_save_them_equal_the_clean_one(load, content):
    assert fields(load(content)) == EXPECTED


def test_a_legacy_code_page_is_read_with_a_warning_or_as_told(load):
    with pytest.warns(UnicodeWarning, match="my.csv is not UTF-8"):
        assert fields(load(EUROPEAN.encode("cp1252"))) == EXPECTED
    cyrillic = CLEAN.replace("Société", "Банк").encode("cp1251")
    assert load(cyrillic, encoding="cp1251").names[0] == "Банк"


def test_dataframes_and_workbooks_equal_the_clean_file(tmp_path):
    frame = pd.DataFrame(EXPECTED).rename(columns={"names": "name"})
    book = openpyxl.Workbook()
    book.active.append(["Notes on this workbook"])
    page = book.create_sheet("Book")
    for row in (
        ["Title"],
        [],
        [*frame.rename(columns={"level": "level %"})],
        *frame.to_numpy().tolist(),
    ):
        page.append(row)
    for cell in page["C"]:
        cell.number_format = "0.0%"
    page["D4"].value, page["D4"].number_format = 10, '0.0"%"'
    book.save(tmp_path / "my.xlsx")
    indexed = [frame.set_index("name", drop=drop) for drop in (True, False)]
    for source in (frame, *indexed, tmp_path / "my.xlsx", io.StringIO(CLEAN)):
        assert fields(rl.DefaultPortfolio.from_table(source, common=COMMON)) == EXPECTED

    book.copy_worksheet(page)
    book.save(tmp_path / "my.xlsx")
    with pytest.raises(ValueError, match="could be meant; pass sheet="):
        rl.DefaultPortfolio.from_table(tmp_path / "my.xlsx", common=COMMON)
    chosen = rl.DefaultPortfolio.from_table(tmp_path / "my.xlsx", common=COMMON, sheet="Book")
    assert fields(chosen) == EXPECTED


@given(st.lists(st.floats(0, 100), min_size=5, max_size=5), st.sampled_from([",.", ";,", "\t."]))
def test_numbers_survive_a_round_trip(values, marks):
    frame = pd.DataFrame([["x", *values]], columns=["name", *list(EXPECTED)[1:]])
    text = frame.to_csv(sep=marks[0], decimal=marks[1], index=False)
    model = rl.DefaultPortfolio.from_table(io.StringIO(text), common=COMMON, decimal=marks[1])
    assert [column[0] for column in fields(model).values()] == ["x", *values]


def test_contagion_has_the_affected_name_in_the_row(load):
    outer = load(with_columns("impact,sensitivity", ["1,0.1", "2,0.2", "3,0.5"]))
    assert outer.contagion[0, 2] == pytest.approx(0.1 * 3)
    for matrix in (MATRIX, "Links\n" + MATRIX, MATRIX.replace("to \\ from,", "")):
        found = load(CLEAN, matrix).contagion
        assert found.tolist() == [[0, 0.6, 0.5], [0.2, 0, 0.1], [0.3, 0.4, 0]]
    labelled = pd.DataFrame(found, EXPECTED["names"], EXPECTED["names"]).iloc[::-1]
    assert np.array_equal(load(CLEAN, contagion=labelled).contagion, found)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.011", ""), "row 3, column 'start': the value is missing"),
        (CLEAN.replace("0.007", "-0.007"), "row 4, column 'level': .* not negative"),
        ("Title\n\n" + CLEAN.replace("0.007", "n/a"), "row 6, column 'level': 'n/a' is not a"),
        (CLEAN.replace("NA", "007"), "row 4, column 'name': .* already in row 3"),
        (CLEAN.replace("loading", "weight"), "row 1, column 'loading': the column is missing"),
        (with_columns("Level", "123"), "row 1, column 'level': the column appears twice"),
        (with_columns("impact", "123"), "row 1, column 'sensitivity': the column is missing"),
        (with_columns("size", "123").replace("0.023,", ""), "row 2: 6 cells under 7 headings"),
        (with_columns("note", [""] * 3).replace("0.023", "0,023"), "row 2: 8 cells under 7"),
        (with_columns("own impact", "123"), "row 1, column 'own impact': name it just"),
        (CLEAN.replace("0.023", "0,023"), "row 2: 7 cells under 6 headings"),
        (EUROPEAN.replace("1,125", "1.125"), "row 2, column 'loading': '1.125' is ambiguous"),
        (CLEAN + "Total,2.75,0.04,0.3,0.061,1.625", "row 5, column 'name': 'Total' summarises"),
    ],
)
def test_a_wrong_file_is_named_with_its_row_and_column(load, content, message):
    with pytest.raises(ValueError, match=f"my.csv, {message}"):
        load(content)


def test_a_company_may_be_called_total(load):
    assert load(CLEAN.replace("NA", "Total")).names[2] == "Total"


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (MATRIX.replace("0.4", ""), "row 3, column '007': the value is missing"),
        (MATRIX.replace("\nNA", "\nN/A"), "row 3, .*'N/A' is not in the portfolio"),
        (MATRIX.replace(",007", ",7"), "row 1, column '7': this name is not in the portfolio"),
        (MATRIX.replace("NA,0,0.3,0.4\n", ""), "has no row for 'NA'"),
    ],
)
def test_a_wrong_matrix_is_named(load, matrix, message):
    with pytest.raises(ValueError, match=f"links.csv,? {message}"):
        load(CLEAN, matrix)


def test_two_kinds_of_contagion_are_refused(load):
    with pytest.raises(ValueError, match="keep only one"):
        load(with_columns("impact,sensitivity", ["1,1"] * 3), MATRIX)


def test_the_report_keeps_names_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    content = CLEAN.replace("\n007", "\n=1+1").replace("NA", r"<script>$\frac$</script>")
    (tmp_path / "my.csv").write_bytes(content.encode())
    assert main(["reproduce", "portfolio-report", "-p", "portfolio", "my.csv"]) == 0
    page = (tmp_path / "build/reports/portfolio-report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert r"&lt;script&gt;$\frac$" in page
    assert re.search("3 names from my.csv, without contagion", page)
    results = tmp_path / "build/data/results/portfolio-report"
    assert "'=1+1" in set(pd.read_csv(results / "names.csv").name)
    tail = pd.read_csv(results / "distribution.csv").iloc[3]
    model = rl.DefaultPortfolio.from_table("my.csv", common=COMMON)
    exact = rl.exact(model.count_at_least(3, horizon=1)).value
    assert abs(tail.at_least - exact) < 4 * tail.at_least_std_error < 0.1 * exact
