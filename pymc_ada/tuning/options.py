"""The tuning constants, each with its reason. Those of the search stand in `search/`.

None is part of a stored format: a checkpoint resumes under any values.
"""

# The schedule
BLOCK = 16  # Iterations between changes of the move; workers can run that far ahead.
DELAYED_BLOCK = 32  # Delayed moves are accepted more often, so longer plans hold.
SEARCH_SPEED_UP = 20  # The search adds a batch to each iteration this often; short runs stay cheap.
START_OVER_MARGIN = (
    4.0  # In a mode's slack. A draw so far above the mode shows that it was not best.
)

# Noise
TUNING_PATIENCE = 20  # Rejections before an estimate is dropped: a stuck chain learns nothing.
ADA_PATIENCE = 8  # ADA is approximate anyway, and need not sit out an overestimate.
LARGEST_USEFUL_NOISE = 2.5  # Above this sd, aiming at the acceptance that is left freezes the walk.
# Up to which draw, and how often, noise is measured: often at first, when nothing is known of it.
NOISE_INTERVALS = ((200, 10), (1200, 30), (float("inf"), 100))
RECORDED_NOISE_PAIRS = 200  # The latest in a stored run; the meter keeps fewer still.
REPEAT_TOLERANCE = 1e-3  # Two calls at one point that differ by less harm no posterior.

# The random walk
OPTIMAL_SCALE = 2.38  # Over sqrt(d), the best step for a normal target (Roberts and Rosenthal).
PRIOR_STEPS = (30.0, 8.0)  # The first covariance counts as a + b d^2 steps: a walk needs as many.
SCALE_GAIN = (15, 0.6)  # The n-th change of scale is (n + a)^-b: large early, and vanishing.
PUBLISHED_WIDENING = 1.1  # The paper's stage one, over its pilot's kernel.
FEWEST_PILOT_STEPS = 30  # For each parameter, to read the pilot's kernel from its steps.

# Training the surrogate
FIRST_FIT = 25  # Times d + 1 draws: about twice a quadratic's terms up to 20 parameters.
REFIT_GROWTH = 2.0  # The draws double between fits, so all fits cost twice the last.
RETRY_GROWTH = 1.2  # After a fit that lacked data.
BURN_IN_SHARE = 0.25  # Of the draws; they come from before the walk had adapted.
FEWEST_DRAWS = 10  # For each parameter, to place a surrogate.
TEMPERED_SHARE = (0.4, 0.7)  # With no noise, and at an sd of 1: noise hides the shape of the bulk.
MOST_POINTS = 6000  # More cost time, and no longer improve a fit.
NORMAL_TAIL = 1e-3  # The mass of a normal posterior that counts as beyond a chain's reach.
NEAR = 2.0  # Times the squared radius visited; points beyond it would only distort the fit.
TOP_QUANTILE = 0.98  # Of the log posterior, as its top; the maximum is mostly noise.
NOISE_ALLOWANCE = 3.0  # In sds: a value so far below the floor may be noise.
SPARE_POINTS = 1.2  # Times the fewest that a Gaussian process takes.
DEPTH_SCALE = 10.0  # Depths below the floor are compressed beyond it: they only say "deep".
DEPTH_SD = 0.2  # The extra sd of a deep value, as a share of its compressed depth.
COVERED_DEPTH = 3.0  # Deeper points do not extend the region where the surrogate is trusted.
NEGLIGIBLE_NOISE = 0.1  # Below this sd, no correction for noise is made.
VARIANCE_SHARE = 0.7  # Added to a log estimate. 0.5 removes its bias; the rest prevents sticking.
LARGEST_RESIDUAL = 5.0  # In sds, so that one lost filter does not decide the noise model.
LARGEST_EXTRA_VARIANCE = 4.0  # The noise model is log-linear, and must not extrapolate far.
NOISE_MODEL_PENALTY = 10.0  # As many points' worth of belief that the noise is even.
PAIRS_PER_POINT, MOST_PAIRED_POINTS = 4, 1000  # For the selector, whose tree is shallow.

# The share of plain Metropolis moves
TUNING_BETA_MH = 0.15  # Enough of them to steer the walk's scale.
BETA_MH_RANGE = (0.05, 0.5)  # For a good surrogate, and for a useless one.
PLAIN_WINDOW, DELAYED_WINDOW = 150, 300  # The latest moves, which used the latest fit.
FEWEST_COMPARED = 30  # Of each kind of move, to compare them at all.
ADVANTAGE_RANGE = (0.7, 2.0)  # Delayed over plain jump per call: from useless to good.
ACCEPTANCE_RANGE = (0.1, 0.3)  # Of stage two, over what noise allows: from useless to good.

# Starting from a recorded run
MOST_STARTS = 50  # Draws tried before a chain gives up.
START_STRIDE = 64  # Between one chain's tries, so that up to this many chains never share one.
FEWEST_EVALUATED_DRAWS = 8  # With more, chains start only where the run has a value to check.
NOISY_CHECKS = 10  # Calls that show a shift of about 2.5 sds.
CHECK_SDS = 2.5  # A mean gap beyond this many sds of one gap is no chance.

# Going on from a checkpoint
MOST_CALLS_OF_A_MOVE = 4  # Two estimates and a measure of noise. An iteration with more searched.
FEWEST_MOVES = 3  # In a row, to show that the search had ended.
