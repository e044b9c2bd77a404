"""The main job, run from a built wheel in another directory."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    site, elsewhere = tmp_path_factory.mktemp("site"), tmp_path_factory.mktemp("elsewhere")
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(site), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site)
    sizes = ["-p", "horizons", "[100,150]", "-p", "samples", "4e2", "-p", "show_misprints", "false"]
    subprocess.run(
        [sys.executable, "-m", "rarelib", "reproduce", "zhang-2009", *sizes],
        cwd=elsewhere,
        env=os.environ | {"PYTHONPATH": str(site)},
        check=True,
    )
    assert list(site.rglob("*.nbi")) or "NUMBA_CACHE_DIR" in os.environ  # the wheel's code ran
    return elsewhere / "build"


def test_every_output_is_written(out):
    assert list(pd.read_csv(out / "data/results/zhang-2009/table-1.csv").t) == [100, 150]
    assert (out / "figures/zhang-2009/figure-1.png").read_bytes().startswith(b"\x89PNG")
    assert (out / "figures/zhang-2009/figure-1.pdf").read_bytes().startswith(b"%PDF")
    verdicts = pd.read_csv(out / "data/results/verdicts.csv")
    assert set(verdicts.verdict[verdicts.row == 100]) == {"agrees"}
    assert set(verdicts.verdict[verdicts.row != 100]) == {"inconclusive"}


def test_the_report_is_self_contained_and_states_its_reduced_size(out):
    page = (out / "reports/zhang-2009.html").read_text(encoding="utf-8")
    assert "<svg" in page
    assert "$$" not in page
    assert not re.search("<script|https?://", page)
    assert "-p samples 500 restores it" in page
    assert "zhang-2009.html#figure-1" in (out / "reports/index.html").read_text(encoding="utf-8")


def test_no_output_holds_a_local_path(out):
    for path in filter(Path.is_file, out.rglob("*")):
        assert not re.search(rb"rarelib-\w{8}/out|elsewhere\d|site\d/", path.read_bytes()), path
