"""Every example in its quick mode, every snippet of the manual, and the examples' loader."""

import importlib
import inspect
import re
import sys
from pathlib import Path

import faults
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tables
from csv_data import DataError, read_columns

import pymc_ada
from pymc_ada.judging.findings import findings_of
from pymc_ada.results.reading import is_ours

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if SNIPPET.search(page.read_text())
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "ricker",
        "lynx_hare",
        "sir",
        "theophylline",
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in ("double_well", "measles", "external_program", "um_bridge")
        ),
    ],
)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path)])
    (example := importlib.import_module(name)).main()
    plt.close("all")
    assert list(tmp_path.glob("*.png"))
    [path] = tmp_path.glob("*posterior*.csv")
    table = pd.read_csv(path, index_col=0)
    assert len(table) and np.isfinite(table[["mean", "sd"]]).all(axis=None)
    for variable, truth in getattr(example, "TRUTH", {}).items():
        if np.ndim(truth) == 0:  # Quick runs are short, so the widest shows the posterior's scale.
            own = table.loc[[variable]]
            assert (abs(own["mean"] - truth) < 5 * own["sd"].max()).all()


@pytest.fixture
def run_snippets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(page):
        namespace = {"__name__": "__main__"}
        exec(compile("\n".join(SNIPPET.findall(page.read_text())), page.name, "exec"), namespace)
        plt.close("all")
        return namespace

    return run


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, run_snippets):
    made = list(run_snippets(page).values())
    made += [x for own in made if isinstance(own, dict) for x in own.values()]
    results = list(filter(is_ours, made))
    assert results or "pm.sample(" not in "".join(SNIPPET.findall(page.read_text()))
    for result in results:
        table = pymc_ada.compare_posteriors({"run": result})
        assert np.isfinite(table["mean"]).all() and (table["sd"] > 0).any()
        # The manual's runs are short, so they may not have mixed.
        assert {found.topic for found in findings_of(result) if found.ends_trust} <= {"mixing"}


@pytest.mark.long
@pytest.mark.parametrize("fault", faults.FAULTS, ids=lambda fault: fault.__name__)
def test_each_fault_is_flagged_and_its_cure_trusted(fault):
    assert not faults.diagnosed(fault, is_cured=False).is_trusted
    assert faults.diagnosed(fault, is_cured=True).is_trusted


def test_the_manual_can_be_read_in_an_evening():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("docs/tutorials/*.md")]
    assert sum(len(page.read_text().split()) for page in pages) <= 25_000


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in pymc_ada.__all__ if f"`{name}" not in reference] == []


def public_callables():
    for name in pymc_ada.__all__:
        yield (item := getattr(pymc_ada, name))
        yield from (
            getattr(item, m) for m in ("as_published", "fit", "predict") if hasattr(item, m)
        )


@pytest.mark.parametrize("item", list(public_callables()), ids=lambda item: item.__qualname__)
def test_help_describes_each_argument_and_no_other(item):
    section = inspect.getdoc(item).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    signature = inspect.signature(item.__init__ if isinstance(item, type) else item)
    described = re.findall(r"^\**(\w+).*\n    \S", section, re.MULTILINE)
    assert described == [name for name in signature.parameters if name != "self"]


@pytest.mark.parametrize(
    "content",
    [
        b"t,y\n1,2.5\n2,\n",
        b"\xef\xbb\xbfT , Y\r\n1, 2.5\r\n2, NA\r\n,\r\n",
        "t\ty\n1\t2.5\n2\t\n".encode("utf-16"),
        b'Z\xe4hlung;;\r\rnote;y;t\r"a;b";2,5;1\r;;2\r',
    ],
)
def test_the_loader_reads_what_spreadsheets_save(content, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(content)
    np.testing.assert_array_equal(read_columns(path, "t", "y"), [[1, 2.5], [2, np.nan]])


@pytest.mark.parametrize(
    "content, message",
    [
        (b"", "no header"),
        (b"t,y\n", "no rows"),
        (b"t,y\n1,\n", "no number in the column y"),
        (b"t,y\n1,many\n", "line 2: 'many'"),
        (b"t,y\n1,2,5\n", "line 2 has 3 cells"),
        (b't,y\n1,"1,250"\n', "thousands or a fraction"),
        (b't,y\n1,2.5\n2,"1,041.5"\n3,7.5\n', "line 3: '1,041.5'"),
        (b"t,y,y\n1,2,3\n", "repeated"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_the_loader_says_what_is_wrong(content, message, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_columns(path, "t", "y")


def test_a_benchmark_rewrites_only_its_own_table(tmp_path, monkeypatch):
    slots = "".join(f"<!-- table: {name} -->\n<!-- end -->\nText.\n" for name in "ab")
    (page := tmp_path / "page.md").write_text(slots)
    monkeypatch.setattr(tables, "DOCS", tmp_path)
    for calls in (1234, 5678):
        tables.report("a", [{"Calls": calls}], writes=True)
    text = page.read_text()
    assert "5,678" in text and "1,234" not in text and text.endswith(slots[len(slots) // 2 - 19 :])
