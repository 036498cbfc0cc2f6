"""The tuning constants, each with its reason.

None is part of a stored format: a checkpoint resumes under any values. A pair (a, b) that depends
on the number of parameters d stands for a + b d.
"""

# The search
CANDIDATES = (6, 2)  # Prior draws in a batch of starts; each costs a hundredth of an ascent.
FEWEST_CANDIDATES = 6  # Below it, the best have been used, so more are drawn.
MOST_FAILED_BATCHES = 30  # Of ever wider prior draws, before there is said to be no start.
START_TEMPERATURE = 1.5  # Of the prior, for starts: data often lie in its tail.
FEWEST_RESTARTS, MOST_RESTARTS = 3, 30  # 30 miss a basin with a seventh of the starts once in 100.
CONFIRMATIONS = 6  # Ascents that end in the best mode. No number confirms an undetermined one.
AGREEING_ASCENTS = 2  # These suffice if the way to their mode is concave from other starts.
FEW_CALLS = 45  # For each parameter. Cheap ascents go on to so many: they tell more than probes.
SCALE_GUESSES = 2  # Of the parameters that matter most at a start, one is a regression's scale.
SCANNED_POINTS = 12  # Along the one direction that a mode leaves to the prior.
DISTANCE_TURN = 4  # Every so many starts is the one that the known modes explain least.
SCALE_JITTER = 0.7  # Of a restart's log scales. Basins depend on them, so restarts vary them.
PROBED_CANDIDATES = 12  # Their probes cost less than one ascent.
UNDETERMINED = 0.5  # A posterior sd above this share of the prior's owes little to the data.
DIP_SHARE = 0.05  # Of the way still to go. Far below a mode, smaller dips mean nothing.
MOST_SEARCH_CALLS = 350  # For each of up to 6 parameters. The fewest restarts may exceed it.
MOST_COUNTED_PARAMETERS = 6  # For that limit, so that a large model's search stays bounded.
SEARCH_SHARE = 0.4  # Of a budget: the same, since the surrogate needs the rest.
LOCAL_WIDTH, COLD_WIDTH = 0.1, 0.3  # Of CMA-ES at a given and at a random start, in prior sds.
HOPELESS = 25.0  # A mode so far below the best in log posterior holds no mass, however wide.
LEAST_MODE_MASS = 1e-3  # Of the heaviest; Laplace's approximation can be off tenfold.
MOST_MODES = 8  # Each costs a surrogate.
LINE_PROBES = (0.21, 0.5, 0.82)  # On the way to a mode. Even ones would miss periodic valleys.
ATTRACTION = (25.0, 8.0)  # The squared radius within which an ascent is taken to end in a mode.
SETTLING_TRIES, SETTLING_SHRINKAGE = 20, 0.7  # For a chain's start: down to a thousandth of an sd.

# BFGS
FIRST_DIFFERENCE = 1e-3  # In prior sds: small against the prior, large against rounding.
NARROW_DIFFERENCE = 1e-2  # In posterior sds: a tight solver's jitter is far smaller.
WIDE_DIFFERENCE = 0.5  # For a loose one's, which reaches 0.1 in the log-likelihood.
FAR_SLOPE = 10.0  # More sds than this from the mode, the differences grow with the distance.
FIRST_STEP = 1.0  # In prior sds: a longer first step leaves the region that the slope speaks of.
LINE_SEARCH_TRIES = 8  # They shrink a step at least a hundredfold.
SUFFICIENT_GAIN, STRAIGHT_GAIN = 1e-3, 0.8  # Shares of the linear gain: to accept, and to go on.
STEP_GROWTH, STEP_SHRINKAGE = 4.0, (0.1, 0.5)  # The usual safeguards of a line search.
MOST_SELF_SCALING = 10.0  # Of the covariance in one update.
NEGLIGIBLE_GAIN, STALLS = 0.1, 2  # So many such iterations in a row end an ascent.
MOST_ITERATIONS = (60, 6)  # A safeguard: BFGS learns a Hessian in a few times d steps.

# The Hessian
AXIS_CURVATURE = (0.1, 6.0)  # Within this, a difference spans about an sd of the posterior.
AXIS_TRIES, MOST_AXIS_SCALING = 5, 10.0  # Corrects BFGS by a factor of 10,000.
MOST_FOR_A_HESSIAN = 60  # Parameters; beyond, only its diagonal is worth the calls.
MOST_FOR_CENTRAL = 10  # Parameters. Central differences cancel skewness, at twice the calls.
FLAT_CURVATURE = 0.05  # Of those along the axes. Higher terms can add this much to a ridge's.
SETTLED_GAIN = 0.3  # For each parameter. Skewness alone has Newton's step promise as much.
MOST_HESSIANS = 4  # In one ascent. Each costs up to d^2 calls.

# Active learning
LAPLACE_DRAWS = 50  # Times d + 1, to place the first fit.
DESIGN_WIDTH, DESIGN_TRIES = 1.2, 8  # The first points, in sds of the Laplace approximation.
FEWEST_IN_BATCH = 18  # Fewer could not measure an error to within a third.
BATCH_GROWTH = 0.2  # Of the points so far: a smaller batch would not change the fit.
CANDIDATES_PER_POINT = 5  # More would pick only the outermost, which say little of the bulk.
REPEATS_IN_BATCH = 3  # To measure noise.
SAMPLING_PILOTS, KEPT_DRAWS = 2, 1000  # Of the surrogate posterior, which cost no calls.
REGION_GROWTH = 1.5  # Of the trust region's squared radius in a round.
FALSE_MASS = 1.0  # Where most draws are this far below the surrogate, its mass is an artefact.
TAIL_REACH = 1.4  # Times the furthest draw, along each parameter, where the tails are probed.
RIDGE_WIDTHS = 3.0  # A straight probe that is further from a bending ridge would see nothing of it.
TAIL_SHARES = (0.01, 0.05)  # Of the draws: the means of these outermost show where a tail leads.
TAIL_DEPTH = 8.0  # A tail that is further below the mode there holds no mass worth a round.
BULK_DEPTH = 5.0  # A probe above it is no tail: the draws have yet to spread. A normal's is at 9.
MISSED_TAIL_ERROR = 1.0  # Stands for the error of a surrogate that missed one: it is a poor one.
GOOD_ROUNDS = 2  # One batch can be lucky.
DA_ERROR = 0.15  # Stage two then accepts 92%, and more training would not repay its calls.
ERROR_PER_NOISE = 0.4  # An error of this share of the noise adds a sixth to its variance.
EXPLAINED_BY_NOISE = 3.0  # In its sds, which are larger in the tails. Residuals beyond are error.
ADA_ERROR, NOISY_ADA_ERROR = 0.1, 0.12  # Halving it under noise takes four times the calls.
POOR_ERROR = 0.6  # Above it, stage two rejects over a third, and each chain trains on.
SLOW_ROUNDS, SLOW_GAIN = 4, 0.8  # Twice the points that gain less show jitter, or a wrong model.
MOST_TRAINING_CALLS = (1200, 4)  # For a mode: a + b times the fewest points of a fit.
UNBIASED_SHARE = 0.5  # Of its variance, added to a log estimate, removes its bias.

# One surrogate for each term: the choice, and the search
MANY_TERMS = 4  # One ascent then tries as many subjects as the joint search would make restarts.
FEWER_INPUTS = 2  # One fewer saves too little to give up the joint surrogate's probes of the tails.
SUMMARY_PROBES = 4  # Pairs of points. Equal likelihoods at half as many are no chance.
LEAST_OFFSET = (
    0.7  # Of a restart in each parameter, in prior sds: its first points stay on its side.
)
MOST_RESTART_PAIRS = 3  # A subject that ends badly in every other ascent is then found.
CHEAP_TERM_SEARCH = (600, 1400)  # Calls; more where the joint search could cover what they find.
FREE_RESTART_PAIRS = 2  # On the surrogate. One finds the other sign of a parameter, as a rule.
APART = 4.0  # In sds of their difference: two ends that are further apart are two modes.
CLEAR_GAIN = 3.0  # In a term's typical value, which varies by about 1 between ascents.
ASCENT_BATCH = (8, 0.6)  # a + b times a quadratic's coefficients, so each fit has three batches.
REGRESSION_POINTS = 2.0  # Times those coefficients. More would lie too far back.
CLOUD_PER_INPUT, FEWEST_IN_CLOUD = 8, 30  # Draws that show a term's covariance to within a half.
ASCENT_WIDTH = 0.3  # Keeps an ascent's points distinct where the Hamiltonian chain stays.
SHARED_WIDTH = 0.6  # An input often has two shared parameters, which add to its own spread.
SELECTION = 2.5  # Times sqrt(d) over a batch's spread: a power that about halves the cloud's width.
LEAST_ANNEALING = 1.3  # The power grows so much a round at least, so that noise cannot stall it.
FIRST_TERM_RADIUS = 3.0  # Of a step, in sds of the points: as far as they reach.
DAMPING, MOST_DAMPING = 0.25, 16.0  # The cloud can double its width, or lose three quarters.
LEAST_DAMPING = 0.04  # Near the end, where more would hold back the shared parameters.
GOOD_STEP, BAD_STEP = (1.0, 0.25), (2.0, 0.75)  # A miss of a + b times the gain, as is usual.
SETTLED_MOVE, SETTLED_SHARE = 1.0, 0.9  # A squared radius, besides chance; and of the terms.
UNSEEN_GAIN = (2.0, 1.0)  # Widened points lie up to about d below the draws themselves.
SETTLED_SHARED_MOVE = 1.0  # In posterior sds, from which the training's first points reach it.
MOST_BLIND_ROUNDS = 12  # In which no further term was finite. The cloud has filled the prior.
MOST_WHOLE_ROUNDS, MOST_ASCENT_ROUNDS = 15, 80  # At the power 1; and enough to get there from 1e-8.

# One surrogate for each term: the training
FIRST_TERM_BATCHES = 2  # The search's own points often make the second needless.
FEWEST_IN_TERM_BATCH, TERM_BATCH_GROWTH = 40, 0.4  # A round refits every term, so they are few.
TERM_CANDIDATES = 12  # For each uncertain point. The tails of many terms are met only so.
TERM_DESIGN_WIDTH = 1.0  # Doubles the variance, like the joint surrogate's tempered draws.
JITTER_DEPTH, JITTER_TRIES = 3.0, 4  # Beyond twice the usual fall, a step is halved, so often.
FELT_CURVATURE, MOST_STRETCH = (
    0.5,
    4.0,
)  # Where a term has less, its region is up to so much longer.
MOST_TERM_POINTS = (300, 150)  # More no longer improve a term's fit.
BETTER_COORDINATES = 0.7  # Of the held-out error: a smaller gain is within its own error.
NEGLIGIBLE_SIGNAL = 1e-4  # A thousand terms that err so much still sum to nothing that matters.
NEGLIGIBLE_NOISE = 0.3  # Its bias is then under 0.05, and nearly the same everywhere.
TERM_REACH = 1.15  # Times the furthest point. Each of many terms must seldom be outside.
TERM_CAP = (0.5, 0.1)  # Above the highest fitted value: in more dimensions, none lies at the peak.
GOOD_TERM_SHARE = 0.25  # Of its even share of the error's variance. Such a term is not refitted.
FIRST_TERM_REFIT = 60  # Calls along a chain, which then show where other steps have led it.
TERM_OVERHEAD = 3000  # Calling one more filter takes as long as so many particle-steps.

# Hamiltonian moves on the surrogate
PROBE_STEPS, HMC_ACCEPTANCE = 3, 0.8  # Of exp(-|energy error|), so about 0.9 of them are accepted.
LEAST_HMC_ACCEPTANCE = 0.45  # Of whole trajectories. Below it, shorter ones get further.
FIRST_STEP_SIZE, LARGEST_STEP_SIZE = 0.3, 1.2  # The metric makes 2 the limit of stability.
HMC_WINDOW, MOST_HMC_WINDOWS = 18, 12  # Each trajectory sheds about half of any excess energy.
LATE_STEP_GAIN = 0.3  # Of the step size's adaptation, once the chain has arrived.
HESSIAN_POINTS, HESSIAN_DIFFERENCE = 12, 0.3  # The latter in conditional sds, to span any kink.
CURVATURE_FLOOR = 0.05  # Over each parameter's variance, for directions that seem flat by chance.
FIRST_SHIFT, LARGEST_CURVATURE = 1e-4, 1e150  # Of the diagonal; and before squares overflow.
HMC_PILOT = 300  # Trajectories, which tell an autocorrelation of a quarter from none.
LONGEST_HMC_SUBCHAIN = 20  # Trajectories. A slower subchain needs another parametrisation.
DIVERGENT_ENERGY, MOST_DIVERGENCES = 1000.0, 0.05  # As in NUTS; fewer are made up by short steps.

# Several modes
JUMP_SHARE = 0.4  # Of plain moves. Rarer jumps leave a chain's share of a mode uncertain.
LEAST_JUMP_WEIGHT = 0.05  # In case Laplace's approximation underrates a mode.

# Deciding without a call
LARGEST_STAND_IN_ERROR = 0.15  # The most, in sds, by which that can then shift a mean.
LARGEST_OWN_SD = 0.3  # Where the Gaussian process is less sure, the likelihood is called.
CHECKED_SHARE = 0.05  # 200 checks in a default run measure the error to within a twentieth.
LARGEST_CHECKED_NOISE = 3.0  # An sd. The allowance for it already passes any check.
FEWEST_CHECKS, LARGEST_CHECKED_ERROR = 10, 0.3  # Twice what training promised.
LARGEST_RESIDUAL_AT_CHECK = 1.5  # Five times the largest own sd: something was missed.
CLIFF_DEPTH = 500.0  # Below the posterior. A whole number that is so low is a penalty.
LARGEST_EARLY_FALL = (
    30.0  # No chain would take such a step, so one early acceptance of it is too many.
)
CHECK_NOISE_SDS = 4.0  # Beyond chance, over the checks of a long run.

# The schedule
BLOCK = 16  # Iterations between changes of the move; workers can run that far ahead.
DELAYED_BLOCK = 32  # Delayed moves are accepted more often, so longer plans hold.
TRAINING_SPEED_UP = 3  # Iterations gain a batch this often, so that about 100 hold any training.
START_OVER_MARGIN = 4.0  # In a mode's slack. A draw so far above shows that it was not the best.

# Noise
TUNING_PATIENCE = 20  # Rejections before an estimate is dropped: a stuck chain learns nothing.
ADA_PATIENCE = 8  # ADA is approximate anyway, and need not sit out an overestimate.
LARGEST_USEFUL_NOISE = 2.5  # Above this sd, aiming at the acceptance that is left freezes the walk.
# Up to which draw, and how often, noise is measured: often at first, when nothing is known of it.
NOISE_INTERVALS = ((200, 10), (1200, 30), (float("inf"), 100))
RECORDED_NOISE_PAIRS = 200  # The latest in a stored run; the meter keeps fewer still.
REPEAT_TOLERANCE = 1e-3  # Two calls at one point that differ by less harm no posterior.

# The number of particles
# Whole blocks of a kernel. Above 256, each count is at most half again the one before.
PARTICLE_COUNTS = (128, *(128 * size * 2**k for k in range(9) for size in (2, 3)), 131_072)
MOST_PARTICLE_STEPS = 2e8  # In a call, which then takes several seconds.
UNGUIDED_SEARCH_PARTICLES = 1024  # With fewer, a filter of counts is often lost far from the mode.
GUIDED_SEARCH_PARTICLES, LONG_SERIES = (256, 128), 5000  # For fewer steps than that, and for more.
DRAW_OVERHEAD = 15_000  # The rest of a draw takes as long as so many particle-steps.
STEP_OVERHEAD = 32  # A step takes as long as with so many more particles.
NOISE_POINTS = 16  # Each is evaluated twice, which measures a variance to within a third.
TYPICAL_DEPTH = 12.0  # Plus d. A point further below the best of them is not of the posterior.
USUAL_NOISE_POWER, NOISE_POWERS = 1.5, (1.0, 3.0)  # Of the count, by which the variance falls.
NOISE_POWER_SD = 0.5  # Of that power between models, against which a noisy measurement weighs.
POWER_LAW_RANGE = 0.7  # A count that is twice as far off says a third as much.
LOST_FILTER_VARIANCE = 4.0  # No chain mixes beyond it. One estimate of zero in a trial counts so.
NO_ESTIMATE_VARIANCE = 1e4  # For a trial with no estimate above zero: worse than any that has one.
PARTICLE_TRIALS, PARTICLE_LEAP = 6, 4  # A power law holds no further. These reach every count.
WORTH_A_TRIAL = 1.1  # A smaller predicted saving is within the error of the measurement.
NOISY_SEARCH = 0.7  # Above this sd, the search's estimates are too low to mix with better ones.
LARGEST_TUNED_NOISE = 1.6  # An sd that is left above it shows that no count was enough.

# The random walk
OPTIMAL_SCALE = 2.38  # Over sqrt(d), the best step for a normal target (Roberts and Rosenthal).
PRIOR_STEPS = (30.0, 8.0)  # The first covariance counts as a + b d^2 steps: a walk needs as many.
SCALE_GAIN = (15, 0.6)  # The n-th change of scale is (n + a)^-b: large early, and vanishing.
PUBLISHED_WIDENING = 1.1  # The paper's stage one, over its pilot's kernel.
FEWEST_PILOT_STEPS = 30  # For each parameter, to read the pilot's kernel from its steps.

# Fitting the surrogate, and training it along a chain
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
TAIL_NOISE = 0.5  # A filter that is quiet at the mode can have this sd in a tail of the posterior.
NOISE_UNDERESTIMATE = 1.5  # The most by which repeats can understate the sd at a typical point.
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
