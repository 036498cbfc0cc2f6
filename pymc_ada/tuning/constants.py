"""The tuning constants that no one file owns. Any other stands beside the code that it tunes.

None is part of a stored format: a checkpoint resumes under any values.
"""

# A batch loses 2% to its repeated point, divides the usual numbers of draws, and fills 64 workers
# to over three quarters.
BATCH_SIZE = 50

# The search
SEARCH_SHARE = 0.4  # Of a budget, since the surrogate needs the rest.
# Of the first steps at a given and at a random start, in prior sds.
LOCAL_WIDTH, COLD_WIDTH = 0.1, 0.3
# Of a whole number: in an ascent, whose calls must reach the next one, and within one of its steps.
LATTICE_REACH, LATTICE_SD = 0.8, 0.3
LEAST_MODE_MASS = 1e-3  # Of the heaviest; Laplace's approximation can be off tenfold.

# Learning
FALSE_MASS = 1.0  # Where most draws are this far below the surrogate, its mass is an artefact.
POOR_ERROR = 0.6  # Above it, stage two rejects over a third, and serves better than batches.

# One surrogate for each term: the search
FEWEST_IN_CLOUD = 30  # Draws that show a small term's covariance to within a half.

# One surrogate for each term: the training
BETTER_COORDINATES = 0.7  # Of the held-out error: a smaller gain is within its own error.

# Sampling the surrogate
HMC_PILOT = 300  # Trajectories, which tell an autocorrelation of a quarter from none.
FIT_DRAWS = 300  # That a fit keeps. They show an sd to within a twentieth.

# Deciding without a call
LARGEST_OWN_SD = 0.3  # Where the Gaussian process is less sure, the likelihood is called.
STAND_IN_ERROR = 0.15  # Its sd where it stands in, and so the most sds by which a mean can shift.
LEAST_CALIBRATION = 0.5  # Of its error over its own sd, since a few calls can be lucky.
CHECKED_SHARE = 0.05  # 200 checks in a default run measure the error to within a twentieth.
FEWEST_CHECKS = 10  # They measure it to within a quarter.

# Noise
REPEAT_TOLERANCE = 1e-3  # Two calls at one point that differ by less harm no posterior.
NEGLIGIBLE_NOISE = 0.3  # An sd. Its bias is then under 0.05, and nearly the same everywhere.

# Fitting the surrogate, and training it along a chain
BURN_IN_SHARE = 0.25  # Of the draws; they come from before the walk had adapted.
FEWEST_DRAWS = 10  # For each parameter, to place a surrogate.
NORMAL_TAIL = 1e-3  # The mass of a normal posterior that counts as beyond a chain's reach.
NEAR = 2.0  # Times the squared radius visited; points beyond it would only distort the fit.
NOISE_ALLOWANCE = 3.0  # In sds: a value so far below the floor may be noise.
SPARE_POINTS = 1.2  # Times the fewest that a Gaussian process takes.
DEPTH_SD = 0.2  # The extra sd of a deep value, as a share of its compressed depth.
