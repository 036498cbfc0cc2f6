"""The arrays that the filter's loop works on.

The cloud has one row per state component and one column per particle. Its last row
holds the log-weights. The inputs vector is (t, dt, any covariates at t, one row of data,
parameters).
"""

from typing import Any, NamedTuple

import numpy as np

# Values of `Term.stream`. Checkpoints hold them, so a number is never used again.
COMPILED_STREAM, FALLBACK_STREAM, PROPOSAL_STREAM, ROUTINE_STREAM, MIXED_STREAM = 1, 2, 3, 6, 7


class Stages(NamedTuple):
    """Addresses of compiled kernels, or Python functions; 0 for one that is absent."""

    initial: Any
    transition: Any
    proposal: Any
    observation: Any
    simulation: Any
    preparation: Any = 0  # Fills the rows that `proposal` reads besides the state.
    trial: Any = 0  # A user's proposal as it was written, before it is widened.


class Layout(NamedTuple):
    state_rows: int
    carried_rows: int  # The states, and then any logarithms that are kept beside them.
    keeps_previous: bool  # If so, a copy of the carried rows follows them.
    first_prepared: int
    moved_rows: int  # All of those, and then the prepared ones.
    accumulator_rows: np.ndarray
    ordered_rows: np.ndarray  # Those by which particles are sorted; none without a lattice.
    newton_rows: int = 0  # The first prepared ones, from which a derived guide seeks its mode.
    keeps_draws: bool = False  # Whether the preparation makes draws, which must then be used.
    is_derived: bool = False  # Whether the proposal is. Its look-ahead and gain are prepared last.
    is_widened: bool = False  # Whether a proposal reaches further than the model would.


class Grid(NamedTuple):
    """Covariates that are linear from each of their own times to the next. It may be empty."""

    times: np.ndarray  # (G,)
    values: np.ndarray  # (G, covariates)
    slopes: np.ndarray
    is_impulse: np.ndarray  # (covariates,): zero except at one of the times.
    early: float  # By how much `times` are, so that rounding cannot hide a value from its step.


class Series(NamedTuple):
    edges: np.ndarray  # (T + 1,): t0, then the times.
    substeps: np.ndarray  # (T,)
    data: np.ndarray  # (T, covariates + observed columns)
    any_observed: np.ndarray  # (T,)
    all_observed: np.ndarray  # (T,)
    grid: Grid  # For the steps. `data` has the same covariates at the observations.
    boundaries: np.ndarray  # Of all steps, if covariates cut any. Empty if a row's are all equal.
    first_steps: np.ndarray  # (T,): each row's place among those.
    is_undefined: np.ndarray  # (T, observed columns): whether a covariate that it needs is missing.

    def after(self, row: int) -> "Series":
        """The later rows, behind that one with no steps, so that it hands its state on to them."""
        kept = {name: getattr(self, name)[row:].copy() for name in _BY_ROW}
        kept["edges"][0], kept["substeps"][0] = kept["edges"][1], 0
        kept["any_observed"][0] = kept["all_observed"][0] = False
        return self._replace(**kept)


_BY_ROW = "edges", "substeps", "data", "any_observed", "all_observed", "first_steps", "is_undefined"


class Team(NamedTuple):
    """The threads that help the filter's own. `segments.py` says how."""

    job: np.ndarray
    locks: np.ndarray  # (helpers, 2)
    inputs: np.ndarray  # (helpers, inputs)


class Workspace(NamedTuple):
    size: int
    clouds: np.ndarray  # (2, rows, stride): resampling copies one into the other.
    # With a proposal there are two more, for trial moves.
    weights: np.ndarray
    uniforms: np.ndarray
    ancestors: np.ndarray
    spare: np.ndarray  # (2, stride)
    indices: np.ndarray  # (4, stride), for sorting.
    gains: np.ndarray  # Of a derived guide so far: their sum, its tries, and those it declined.
    logliks: np.ndarray  # Of each row of the series.
    inputs: np.ndarray
    streams: np.ndarray
    segments: np.ndarray  # (segments, streams); none for a small cloud.
    team: Team


class History(NamedTuple):
    """What to record at each time; an array of length zero is left out."""

    summary: np.ndarray  # (T, 2 + state rows): log-likelihood, ESS, then the means.
    clouds: np.ndarray  # (T, state rows + simulated columns, particles)
    ancestors: np.ndarray  # (T, particles)
