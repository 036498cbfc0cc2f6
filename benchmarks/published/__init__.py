"""Published inverse problems, each with a solver that is written here from its equations.

Each entry of `PROBLEMS` reads its own data and returns a `Problem`. Their reference posteriors are
in references/published.json, each with its method and its least effective sample size.
"""

from published.astronomy import desi, k2_24, pantheon
from published.cells import boehm, bruno, crauste
from published.membrane import membrane, smooth_membrane
from published.small_odes import pinene, sir

_MAKERS = boehm, bruno, crauste, pantheon, desi, k2_24, sir, pinene, smooth_membrane, membrane
PROBLEMS = {make.__name__: make for make in _MAKERS}
