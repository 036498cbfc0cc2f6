"""The options that all examples share."""

import argparse
from pathlib import Path

import pandas as pd


def parser(description: str, columns: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", help=f"a CSV file with {columns}; by default, simulated data")
    parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for results")
    parser.add_argument("--quick", action="store_true", help="too few draws to trust, as a check")
    parser.add_argument("--seed", type=int, default=1)
    return parser


def report(title: str, table: pd.DataFrame, path: str | Path) -> None:
    """Print a table and save it."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path)
    print(f"\n{title} ({path})\n{table.to_string(float_format='{:.4g}'.format)}")


def save(figure, path: str | Path) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    print(f"Wrote {path}")
