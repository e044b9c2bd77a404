import math

import pandas as pd
import pytest

from rarelib.compendium import files, formatting, published
from rarelib.compendium.table import Table
from rarelib.compendium.verdicts import Measured, decide


def verdict(text, *ours, **options):
    values = [each if isinstance(each, Measured) else Measured.of(each) for each in ours]
    return decide(published.parse(text), values, **options).name


@pytest.mark.parametrize(
    ("text", "value", "last_digit"),
    [("3.83E-03", 3.83e-3, 1e-5), ("945,289", 945289, 1), ("0.787%", 0.00787, 1e-5)],
)
def test_printed_numbers_keep_their_precision(text, value, last_digit):
    assert published.parse(text) == pytest.approx((value, last_digit))


def test_rounding_and_both_errors_count():
    assert verdict("1.2", 1.249) == "agrees"
    assert verdict("1.2", 1.251) == "differs"
    assert verdict("1.2", 1.29, truncated=True) == "agrees"
    assert verdict("1.200", 1.239, source_error=0.01) == "agrees"
    assert verdict("1.200", 1.245, source_error=0.01) == "differs"
    assert verdict("1.200", (1.245, 0.01)) == "agrees"
    assert verdict("1.200", (1.255, 0.01)) == "differs"
    assert verdict("1.00e-289", 1.3e-289, source_error=1e-290) == "agrees"
    assert verdict("1.00", 7.0, source_error=0.5, log=True) == "agrees"
    assert verdict("1.00", 8.0, source_error=0.5, log=True) == "differs"


def test_an_erratum_needs_a_disagreement_a_cause_and_two_methods():
    assert verdict("0.0152", (0.16, 0.001), 0.1606, cause="exponent") == "erratum"
    assert verdict("0.161", (0.16, 0.001), 0.1606, cause="exponent") == "agrees"
    assert verdict("0.0152", (0.16, 0.001), 0.1606) == "differs"
    assert verdict("0.0152", 0.1606, cause="exponent") == "differs"
    assert verdict("0.0152", 0.1606, unresolved="tried all") == "unresolved"


def test_a_wrong_estimator_fails_even_if_the_exact_value_agrees():
    assert verdict("0.161", (0.2, 0.001), 0.1606) == "differs"
    table = Table("zhang-2009", "table-1", "", comparable=False)
    table.judge(100, "estimate", (0.2, 0.001), exact=0.1606)
    table.judge(12345, "estimate", (0.2, 0.001), exact=0.1606)
    table.judge(200, "estimate", (0.16, 0.001), exact=0.1606)
    names = {row["row"]: row["verdict"] for row in table.verdicts() if row["column"] == "estimate"}
    assert (names["100"], names["12345"], names["200"]) == ("differs", "differs", "not comparable")


def test_a_small_run_is_inconclusive():
    assert verdict("1.00", (1.1, 0.5)) == "inconclusive"
    assert verdict("1.00", (0.0, math.inf)) == "inconclusive"
    assert verdict("1.00", Measured(5.0, 0.01, sound=False)) == "inconclusive"
    assert verdict("1.00", (1.2, 0.1), (1.2, 0.1), cause="bias") == "inconclusive"


def test_text_stays_text_in_pages_and_spreadsheets(tmp_path):
    frame = pd.DataFrame({"name": ["=1+1", "-2+3", "<script>", "-1.5e3"], "x": -1.0})
    files.write_csv(tmp_path / "t.csv", frame)
    saved = pd.read_csv(tmp_path / "t.csv")
    assert list(saved.name) == ["'=1+1", "'-2+3", "<script>", "-1.5e3"]
    assert (saved.x == -1).all()
    assert "<script>" not in formatting.frame(frame)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    files.write(tmp_path / "a.txt", "old")
    with pytest.raises(TypeError):
        files.write(tmp_path / "a.txt", 5)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
