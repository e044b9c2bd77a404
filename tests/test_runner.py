import json
import re
import sys

import pandas as pd
import pytest

from rarelib.cli import main
from rarelib.compendium import notebooks, records
from rarelib.compendium.runner import reproduce


def test_overrides_arrive_as_the_types_of_the_defaults(toy_notebook):
    overrides = {
        "samples": "1e5",
        "rate": "2",
        "rows": "[10,2e1]",
        "verbose": "false",
        "label": "7",
    }
    (values,) = notebooks.resolve([toy_notebook("toy")], "quick", overrides)
    assert json.dumps(values) == json.dumps(
        {
            "samples": 100000,
            "rate": 2.0,
            "rows": [10, 20],
            "verbose": False,
            "label": "7",
            "seed": 1,
        }
    )


def test_text_from_plain_papermill_gets_the_types_of_the_defaults():
    given = {"horizons": "[10,20]", "show_misprints": "false", "samples": 1e3, "out": "7"}
    notebooks.mend_types("zhang-2009", given)
    assert repr(list(given.values())) == "[[10.0, 20.0], False, 1000, '7']"


def test_the_full_profile_comes_from_the_comments(toy_notebook):
    assert notebooks.resolve([toy_notebook("toy")], "full", {})[0]["samples"] == 1000


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("samples", "2.5"),
        ("samples", "true"),
        ("rate", "fast"),
        ("rate", "NaN"),
        ("rows", "3"),
        ("rows", "[]"),
        ("rows", "[1, 'a']"),
        ("verbose", "1"),
    ],
)
def test_a_wrong_type_is_refused(toy_notebook, name, text):
    with pytest.raises(notebooks.UsageError, match=f"parameter '{name}' of toy must be"):
        notebooks.resolve([toy_notebook("toy")], "quick", {name: text})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["zhang-2009", "-p", "sede", "1"], "no parameter 'sede'; valid names: .*seed"),
        (["zhang"], "no source or notebook 'zhang'; valid names: .*zhang-2009"),
    ],
)
def test_a_wrong_name_stops_before_anything_runs(arguments, message, tmp_path, capsys):
    assert main(["reproduce", "--out", str(tmp_path / "out"), *arguments]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_list_shows_notebooks_and_their_parameters(capsys):
    assert main(["list", "zhang-2009"]) == 0
    assert "rate = 1.2" in capsys.readouterr().out


def test_a_failure_loses_nothing_and_resume_runs_only_what_changed(
    toy_notebook, tmp_path, capsys, monkeypatch
):
    hostile = tmp_path / "jupyter/kernels/python3"
    hostile.mkdir(parents=True)
    (hostile / "kernel.json").write_text(
        '{"argv": ["false"], "display_name": "", "language": "python"}'
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    out = tmp_path / "out"
    good = toy_notebook("good", "import sys; article.say(f'<b>{samples}</b> {sys.executable}')")
    bad = toy_notebook("bad", "assert samples < 20, 'too many samples'")

    assert not reproduce([bad, good], out=out, overrides={"samples": "25"})
    assert "AssertionError: too many samples" in capsys.readouterr().err
    assert f"&lt;b&gt;25&lt;/b&gt; {sys.executable}" in (out / "reports/good.html").read_text()
    assert "bad.failed.html" in (out / "reports/index.html").read_text()

    mended = toy_notebook("bad")
    assert reproduce([mended, good], out=out, overrides={"samples": "25"}, resume=True)
    printed = capsys.readouterr().out
    assert "good: skipped" in printed
    assert "bad: done" in printed
    assert "failed" not in (out / "reports/index.html").read_text()

    (out / "reports/good.html").write_text("damaged")
    earlier = (out / "reports/bad.html").read_text()
    broken = toy_notebook("bad", "1 / 0")
    assert not reproduce([broken, good], out=out, overrides={"samples": "25"}, resume=True)
    assert "good: done" in capsys.readouterr().out
    assert (out / "reports/bad.html").read_text() == earlier


def test_a_cell_that_differs_fails_the_run_but_is_reported(toy_notebook, tmp_path, capsys):
    code = "table = article.table('1', ''); table.judge(100, 'estimate', 1.0); article.show(table)"
    assert not reproduce([toy_notebook("zhang-2009-toy", code)], out=tmp_path)
    assert "table-1, row 100, estimate" in capsys.readouterr().err
    counts = pd.read_csv(tmp_path / "data/results/verdicts.csv").verdict.value_counts()
    assert counts.to_dict() == {"inconclusive": 64, "differs": 1}
    assert records.load(tmp_path, "zhang-2009-toy")["fingerprint"] is None  # never resumed
