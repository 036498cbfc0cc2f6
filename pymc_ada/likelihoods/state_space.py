"""Declaring a state-space model."""

import functools
import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.printing import str_for_dist
from pytensor.graph.basic import Variable

from pymc_ada.arguments import one_of, share, whole_number
from pymc_ada.compiler.graph_tools import current_value, without_dims
from pymc_ada.evaluation.likelihood import UNTUNED_PARTICLES
from pymc_ada.filtering.particle_filter import FilterSettings
from pymc_ada.likelihoods.state_space_rv import StateSpaceRV, state_space_variable
from pymc_ada.state_space.filter_term import Filters, StateSpaceDeclaration
from pymc_ada.state_space.series import SeriesFormat
from pymc_ada.state_space.series_arguments import declare_series
from pymc_ada.state_space.timing import warn_of_spacing
from pymc_ada.state_space.tracing import Functions, trace

MOST_PARTICLES = 10_000_000


def StateSpace(
    name: str,
    *,
    initial: Any,
    transition: Callable[..., Any],
    observation: Callable[..., Any],
    observed: Any,
    particles: int | None = None,
    times: Any = None,
    t0: Any = None,
    dt: Any = None,
    time_unit: Any = None,
    covariates: Any = None,
    covariate_times: Any = None,
    interpolation: str | Mapping[str, str] | None = None,
    accumulators: Sequence[str] = (),
    proposal: Callable[..., Any] | None = None,
    filter: str = "auto",
    replicates: int = 1,
    threads: int | None = None,
    resampling: str = "systematic",
    ess_threshold: float = 1.0,
    dims: str | Sequence[str] | None = None,
) -> Variable:
    """Add an observed series, whose likelihood a particle filter estimates, to the model.

    The functions are called on symbols, and ask for what they need by parameter name:
    the state's components, the covariates, `t` and `dt`.

    Parameters
    ----------
    name
        The name of the observed variable.
    initial
        The state at `t0`: a number, an expression or a `.dist()`, or a dict of them.
        A lone state is named `x`. It can also be a function of the covariates and `t`.
    transition
        Returns the next state in the same form. Each `.dist()` is one draw per particle.
        Here `t` is the time at the start of the step.
    observation
        Returns a `.dist()`, or a dict of them by column of `observed`. It may also ask for
        `previous`, the state at the observation before.
    observed
        One value or row per time. NaN is a missing value.
    particles
        At most 10,000,000. By default a step chooses the number while it tunes, and 1,000 are
        used where nothing is tuned.
    times
        Increasing numbers or dates; 1..T by default. Dates count in `time_unit`, the first as 1.
    t0
        The time of `initial`; by default one gap before the first time.
    dt
        Cuts each interval into the fewest equal steps no longer than this, but for the rounding
        of the times.
    time_unit
        What 1 means for dates: "D", the default, "s", "min", "h", "W", the calendar's "M", "Q" or
        "Y", a multiple such as "2W", or a Timedelta. Without `times`, it applies to the dates
        that label the data.
    covariates
        A dict or DataFrame with one value per observation, held over the interval before it; or
        with one for each of `covariate_times`. One that only `observation` reads may be NaN where
        the observation is missing.
    covariate_times
        The covariates' own increasing times, as numbers or dates. They must cover `t0` and all
        `times`. The covariates are then read at `t`, in every step.
    interpolation
        Between `covariate_times`, for all covariates or as a dict by name. "linear" is the default.
        With "constant", each value holds until the next. "piecewise" also begins a step wherever
        the value changes, as an infusion needs. With "impulse", for a dose, a step begins at each
        time whose value is not zero, and only that step sees it.
    accumulators
        Components that are zeroed after each observation time.
    proposal
        A guided move, written like `transition`, that may also ask for `observed`.
    filter
        "auto" spreads the noise evenly over sorted particles and derives a guide from the model,
        each where it helps. "bootstrap" is the plain filter, with independent noise.
    replicates
        The number of independent filters to average.
    threads
        Threads for the replicates, and for each filter of 4,096 particles or more; by default,
        the free cores. It never changes the result.
    resampling
        "systematic" or "stratified".
    ess_threshold
        Resample when the effective share of particles is below this; 1 is always, 0 never.
    dims
        The name of the time dimension, and optionally that of the columns.

    Returns
    -------
    TensorVariable
        The observed variable.
    """
    if not isinstance(name, str):
        raise TypeError(f"name={name!r} is not allowed: pass a string.")
    model = pm.modelcontext(None)
    settings = FilterSettings(
        UNTUNED_PARTICLES
        if particles is None
        else whole_number("particles", particles, 1, MOST_PARTICLES),
        one_of("resampling", resampling, ("systematic", "stratified")),
        share("ess_threshold", ess_threshold),
    )
    one_of("filter", filter, ("auto", "bootstrap"))
    replicates = whole_number("replicates", replicates, 1, 10_000)
    threads = None if threads is None else whole_number("threads", threads, 1)
    accumulators = [accumulators] if isinstance(accumulators, str) else list(accumulators or ())
    time_dim = dims if isinstance(dims, str) else next(iter(dims or ()), None)
    coords = model.coords.get(time_dim)
    form, data, schedule = declare_series(
        observed, times, covariates, t0, dt, time_unit, coords, covariate_times, interpolation
    )
    values = current_value(data), [current_value(variable) for variable in schedule]
    form.series(*values)

    functions = Functions(initial, transition, observation, proposal, accumulators)
    traced, parameters, needed = trace(functions, model.root.basic_RVs, form)
    labels = form.index if coords is None or form.index is not None else pd.Index(coords)
    if not form.has_times and labels is not None and (dt is not None or traced.uses_time):
        warn_of_spacing(labels)
    ops = [variable.owner.op for variable in model.observed_RVs]
    earlier = [op.declaration.filters for op in ops if isinstance(op, StateSpaceRV)]
    defaults = StateSpace.__kwdefaults__ or {}
    declaration = StateSpaceDeclaration(
        model.name_for(name),
        Filters(
            name, traced, parameters.present_sizes, filter, earlier[-1].notes if earlier else ()
        ),
        settings,
        particles is None,
        replicates,
        threads,
        replace(form, covariates=needed),
        {key: state.type.shape for key, state in traced.states.items()},
        {key: defaults[key] for key in (*asdict(settings), "replicates", "filter")},
        traced.definition,
        traced.ignores_dt,
    )
    declaration.series(*values)

    dims = _dims(model, name, dims, form, values[0].shape)
    length = pt.as_tensor(without_dims(model.dim_lengths[dims[0]])) if dims else data.shape[0]
    variable = state_space_variable(declaration, parameters.packed(), length, schedule)
    variable = model.register_rv(variable, name, observed=data, dims=dims)
    variable.str_repr = types.MethodType(str_for_dist, variable)
    latex = functools.partial(str_for_dist, formatting="latex")
    variable._repr_latex_ = types.MethodType(latex, variable)
    return variable


def _dims(
    model: pm.Model, name: str, dims: Any, form: SeriesFormat, shape: tuple[int, ...]
) -> tuple[str, ...] | None:
    """Check `dims` against the data, adding to the model those that it lacks."""
    if dims is None:
        return None
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(dims) == 1 and len(shape) == 2:
        dims += (f"{name}_column",)
    if len(dims) != len(shape):
        raise ValueError(f"dims={dims} does not fit observed, of shape {shape}: name each axis.")
    for dim, size, labels in zip(dims, shape, (form.index, form.columns)):
        if dim not in model.dim_lengths:
            model.add_coord(dim, values=labels, length=size if labels is None else None)
        if (known := int(current_value(model.dim_lengths[dim]))) != size:
            raise ValueError(
                f"dims names {dim!r}, of length {known}, for an axis of observed of length "
                f"{size}: correct the coords or the data."
            )
    return dims
