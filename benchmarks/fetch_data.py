"""Fetch the data of the published problems and the real fits into $PYMC_ADA_DATA, or ./data.

Each file comes from a pinned commit of a public repository, under that repository's terms.
"""

import argparse
import functools
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pooch
from data_folder import DATA

SOURCES = tomllib.loads(Path(__file__).with_name("data_sources.toml").read_text())
HOST = "https://raw.githubusercontent.com"
NUMBER = r"\d+\.?\d*"


def boarding_school(path):
    table = pd.read_csv(path)
    return pd.DataFrame({"day": table.index + 1, "in_bed": table["in_bed"]})


def alpha_pinene(path):
    """Read the measurements out of a test problem's source, as text. Its first row is the start."""
    own = path.read_text("utf-8").partition("class AlphaPineneDirect")[2]
    times, values = (
        re.findall(NUMBER, own.partition(f"self.{name} = ")[2].partition(")")[0]) for name in "ty"
    )
    species = ["pinene", "dipentene", "alloocimene", "pyronene", "dimer"]
    table = pd.DataFrame(np.array(values, float).reshape(-1, len(species)), columns=species)
    table.insert(0, "minutes", np.array(times, int))
    return table[1:]


def lynx_hare(path):
    table = pd.read_csv(path, comment="#", skipinitialspace=True).rename(columns=str.lower)
    return table[["year", "hare", "lynx"]]


def membrane(path):
    return pd.DataFrame(
        {"published": re.findall(NUMBER, path.read_text("utf-8").partition("[")[2])}
    )


def ebola_guinea(path):
    return pd.read_csv(path).query("country == 'Guinea'")[["week", "cases"]].round().astype(int)


def germany_covid(path):
    """Take daily differences of the totals, from 1 March to 7 June 2020."""
    totals = pd.read_csv(path, index_col="Country/Region").loc["Germany", "2/29/20":"6/7/20"]
    dates = pd.to_datetime(totals.index[1:], format="%m/%d/%y")
    return pd.DataFrame({"date": dates, "cases": np.diff(totals.to_numpy(int))})


_ALL = boarding_school, alpha_pinene, lynx_hare, membrane, ebola_guinea, germany_covid
CONVERSIONS = {convert.__name__: convert for convert in _ALL}


def download(conversion, url, temporary, registry):
    """Download to pooch's temporary file and convert it there, so the checksum covers both."""
    pooch.HTTPDownloader()(url, temporary, registry)
    if conversion:
        table = CONVERSIONS[conversion](Path(temporary))
        table.to_csv(temporary, index=False, lineterminator="\n")


def fetch(name, folder, host):
    """Fetch one file, unless the folder has it. A failure leaves any earlier file as it was."""
    source, path = SOURCES[name], folder / name
    url = "/".join([host.rstrip("/"), source["repository"], source["commit"], source["path"]])
    downloader = functools.partial(download, source.get("conversion"))
    path.parent.mkdir(parents=True, exist_ok=True)
    pooch.retrieve(url, source["sha256"], path.name, path.parent, downloader=downloader)


def main(arguments=None, folder=DATA):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[""], help="fetch only names that hold one")
    parser.add_argument("--host", default=HOST, help="a mirror with the same paths")
    options, failed = parser.parse_args(arguments), []
    for part in options.parts:
        if not any(part.lower() in name.lower() for name in SOURCES):
            parser.error(f"no file has {part!r} in its name: choose from {list(SOURCES)}")
    names = [x for x in SOURCES if any(part.lower() in x.lower() for part in options.parts)]
    for name in names:
        try:
            fetch(name, folder, options.host)
        except (OSError, ValueError, KeyError) as error:  # The others may still be had.
            failed.append(f"{name}: {error}")
    print(f"{len(names) - len(failed)} of {len(names)} files are in {folder}.")
    if failed:
        remedy = "Run this again, or get these files from the addresses in data_sources.toml."
        raise SystemExit("\n".join([*failed, remedy]))


if __name__ == "__main__":
    main()
