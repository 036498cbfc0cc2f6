"""The folder of real data, which are not part of the repository."""

import os
from pathlib import Path

DATA = Path(os.environ.get("PYMC_ADA_DATA") or Path(__file__).parents[1] / "data").expanduser()


class MissingDataError(FileNotFoundError):
    """It is no SystemExit, since a pool would wait for a worker that exits."""


def data_file(name):
    """Return the path of a file in that folder, or raise with the remedy."""
    if not (path := DATA / name).exists():
        raise MissingDataError(
            f"{path} is missing. Run benchmarks/fetch_data.py {Path(name).parts[0]}, or set "
            "PYMC_ADA_DATA to the folder that holds it. docs/case-studies.md lists every source."
        )
    return path
