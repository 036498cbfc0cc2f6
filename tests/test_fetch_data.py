"""The script that fetches the benchmarks' data, against a server on loopback."""

import functools
import hashlib
import http.server
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import fetch_data
import numpy as np
import pandas as pd
import problems
import pytest
from data_folder import data_file
from published import PROBLEMS

pytestmark = pytest.mark.any_pymc


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Returns a function that publishes a file's source, and one that runs the script."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "host")

    def publish(name, content):
        source = fetch_data.SOURCES[name]
        path = tmp_path / "host" / source["repository"] / source["commit"] / source["path"]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        host = ["--host", f"http://127.0.0.1:{server.server_port}"]
        yield publish, lambda *parts: fetch_data.main([*parts, *host], tmp_path / "data")
        server.shutdown()


def test_only_a_file_with_the_right_checksum_is_kept(mirror, tmp_path, monkeypatch):
    (publish, run), stored = mirror, b"day,in_bed\n1,5\n2,7\n"
    name = "field/boarding_school.csv"
    monkeypatch.setitem(fetch_data.SOURCES[name], "sha256", hashlib.sha256(stored).hexdigest())
    with pytest.raises(SystemExit, match="boarding_school.csv: 404"):
        run("boarding")
    for content, cause in (b"in_bed\n5\n8\n", "SHA256"), (b"<html>", "in_bed"):
        publish(name, content)
        with pytest.raises(SystemExit, match=cause):
            run("boarding")
        assert not list((tmp_path / "data" / "field").iterdir())
    publish(name, b"date,in_bed\na,5\nb,7\n")
    run("boarding")
    publish(name, b"It is not asked for again.")
    run("boarding")
    assert (tmp_path / "data" / name).read_bytes() == stored


def as_at_the_source(name):
    """The stored file, put back into its source's layout."""
    if not (conversion := fetch_data.SOURCES[name].get("conversion")):
        return data_file(name).read_bytes()
    table = pd.read_csv(data_file(name), converters={"published": str})
    if conversion == "alpha_pinene":
        times, rows = [0, *table["minutes"]], [[100, 0, 0, 0, 0], *table.values[:, 1:].tolist()]
        text = f"class AlphaPineneDirect:\n self.t = np.array({times}, dtype=float)\n"
        return f"{text} self.y0 = np.array([100])\n self.y = np.array({rows})\n".encode()
    if conversion == "membrane":
        return f"%% 2022\nz_hat = [{'; '.join(map(str, table['published']))}];".encode()
    if conversion == "lynx_hare":
        table = table[["year", "lynx", "hare"]].rename(columns=str.title)
        return f"# A comment\n{table.to_csv(index=False)}".replace(",", ", ").encode()
    if conversion == "ebola_guinea":
        table = table.assign(cases=table["cases"] + 0.3)
        table = pd.concat([table.assign(country=x) for x in ("Guinea", "Liberia")])
    if conversion == "germany_covid":
        days = [f"{x.month}/{x.day}/20" for x in pd.date_range("2020-02-28", "2020-06-08")]
        totals = np.cumsum([48, 31, *table["cases"], 359])
        rows = [[None, country, 51.2, *totals] for country in ("France", "France", "Germany")]
        table = pd.DataFrame(rows, columns=["Province/State", "Country/Region", "Lat", *days])
    return table.to_csv(index=False).encode()


def test_every_file_comes_out_with_its_checksum(mirror, capsys):
    publish, run = mirror
    for name in fetch_data.SOURCES:
        publish(name, as_at_the_source(name))
    run()
    assert "22 of 22 files" in capsys.readouterr().out


def test_every_published_problem_has_a_reference_and_its_method():
    for name in PROBLEMS:
        reference = problems.reference("published", name)
        assert reference["method"] and all(x["sd"] > 0 for x in reference["variables"].values())


@pytest.mark.slow
def test_a_benchmark_needs_only_its_own_data(tmp_path):
    (tmp_path / "field").mkdir()
    shutil.copy(data_file("field/alpha_pinene.csv"), tmp_path / "field")
    script = Path(fetch_data.__file__).with_name("solvers.py")
    command = [sys.executable, script, *["pinene", "--steps", "ADA", "--seeds", "1"]]
    environment = os.environ | {
        "PYMC_ADA_DATA": str(tmp_path),
        "PYTHONPATH": str(script.parents[1]),
    }
    printed = subprocess.check_output(command, env=environment, cwd=tmp_path, text=True)
    assert "| pinene | 6 | `ADA` | 1 of 1 |" in printed
