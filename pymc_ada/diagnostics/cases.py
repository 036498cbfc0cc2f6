"""How ADA's four cases fared."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_ada.arguments import whole_number
from pymc_ada.diagnostics.fresh_calls import evaluate
from pymc_ada.mcmc.proposal import Route
from pymc_ada.results.reading import own_stats
from pymc_ada.reuse.matching import reopen


def case_table(
    result: Any,
    *,
    budget: int = 400,
    model: pm.Model | None = None,
    expensive: Any = None,
    executor: Any = None,
    random_seed: Any = None,
) -> pd.DataFrame:
    """For each of the four cases of an ADA run, measure how often its guess is right.

    The proposals that the run evaluated are a biased sample of their case. So new calls are made at
    both ends of proposals that are drawn at random from each case.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `pm.sample` returned.
    budget : int
        The most likelihood calls to spend.
    model : pymc.Model, optional
        By default the model in context.
    expensive : list of str or variables, optional
        The same as was given to the step.
    executor : Executor, Dask client or str, optional
        Workers for the new calls, as for the steps.
    random_seed : int or numpy.random.Generator, optional
        Fixes the random numbers.

    Returns
    -------
    pandas.DataFrame
        Each case's share, how often it needed a call, and how often its assumption holds.
    """
    per_case = whole_number("budget", budget, 8) // 8
    stats, rng = own_stats(result), np.random.default_rng(random_seed)
    cases = stats["case"].values.ravel()
    if not (cases > 0).any():
        raise ValueError("result= chose no cases: pass a run of ada.ADA that had a surrogate.")
    target, run = reopen(result, model, expensive)
    table = pd.DataFrame(index=pd.RangeIndex(1, 5, name="case"))
    for case in table.index:
        rows = np.flatnonzero(cases == case)
        table.loc[case, "share"] = len(rows) / np.count_nonzero(cases > 0)
        if not len(rows):
            continue
        tested = rng.permutation(rows)[:per_case]
        points = np.vstack([run.origins[tested], run.proposals[tested]])
        before, after = evaluate(target, points, rng, executor, run._particles).reshape(2, -1)
        right = np.sum((after > before) == (case in (1, 4)))
        cautious = (right + 1) / (len(tested) + 2)  # Its error is not zero when all are right.
        table.loc[case, "called_likelihood"] = np.mean(
            stats["route"].values.ravel()[rows] == Route.STAGE_TWO
        )
        table.loc[case, "assumption_holds"] = right / len(tested)
        table.loc[case, "standard_error"] = np.sqrt(cautious * (1 - cautious) / len(tested))
    return table
