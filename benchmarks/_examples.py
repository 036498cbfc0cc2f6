"""Importing this lets a benchmark import the models in examples/. Its name sorts it first."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "examples"))
