"""The models that are too large for a surrogate, and what their users can do."""

from pymc_ada.model.prior import MOST_PARAMETERS
from pymc_ada.model.target import Target
from pymc_ada.surrogates.solver_inputs import MOST_SOLVER_INPUTS
from pymc_ada.surrogates.term_inputs import MOST_INPUTS
from pymc_ada.tuning.fitting import DelayedOptions

_WAYS_OUT = (
    "make a random effect a constant state of its StateSpace, so that the filter integrates it "
    "out; leave to NUTS, with vars=, the variables that the expensive part does not depend on; or "
    "use ada.PMCMC, which has no limit and needs far more calls."
)


def check_size(target: Target, options: DelayedOptions, trains: bool) -> None:
    """Raise if the model is too large. It examines the terms now, so that no chain need do so."""
    count = len(target.labels)
    opening = f"The step would sample {count:,} parameters"
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"{opening}, and it serves at most {MOST_PARAMETERS:,}. You can {_WAYS_OUT}"
        )
    if trains and options.may_fit_terms and (inputs := target.structure.solver_inputs()):
        if inputs.prior:
            return
        if inputs.solvers and target.split.cut and inputs.largest_solver > MOST_SOLVER_INPUTS:
            sizes = [len(own.rows) for own in inputs.solvers.inputs]
            name = target.split.cut.blocks[sizes.index(max(sizes))].name
            raise ValueError(
                f"The solver {name!r} depends on {max(sizes)} parameters, and its emulator serves "
                f"at most {MOST_SOLVER_INPUTS}. Describe a field by fewer numbers, such as the "
                "weights of its prior's leading eigenvectors, declare one solver for each subject, "
                "or use ada.PMCMC, which has no limit and needs far more calls."
            )
    if count <= MOST_INPUTS:
        if options.may_fit_terms:
            target.prior.term_inputs()  # Cached now, so that each chain need not work it out.
        return
    if not options.may_fit_terms:
        raise ValueError(
            f"{opening}, and surrogate= and as_published serve at most {MOST_INPUTS}. Leave them "
            "out, and each term gets a surrogate of its own."
        )
    if target.foreign_inputs:
        raise ValueError(
            f"{opening}, and with more than {MOST_INPUTS} it needs all inputs of the expensive "
            f"part. Add {target.foreign_inputs} to vars=, or use ada.PMCMC."
        )
    inputs = target.structure.inputs()
    if inputs and inputs.largest > MOST_INPUTS:
        term = target.split.likelihood().terms[inputs.sizes.index(inputs.largest)]
        raise ValueError(
            f"{term.name!r} depends on {inputs.largest} parameters, and a term's surrogate serves "
            f"at most {MOST_INPUTS}. Declare one BlackBox or StateSpace for each subject, and pass "
            f"it only its own values, as theta[i] and not theta. You can also {_WAYS_OUT}"
        )
