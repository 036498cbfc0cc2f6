"""Importing this lets a benchmark import the models in examples/, and this checkout's package.

Its name sorts it first.
"""

import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]
sys.path.insert(0, str(CHECKOUT))  # Before any installed copy, which may be older.
sys.path.append(str(CHECKOUT / "examples"))
