"""Every threshold and size by which `xj.XMC()` chooses, spends or warns, each with its reason.

The rules that read them are in `choice` and in `simulation.near`. A constant of one algorithm, or
one on which a saved file depends, stays beside that code. An error is a root mean square, in
posterior standard deviations.
"""

# ---- The pilot simulation

PILOT_NUMBERS = 3_000_000  # simulated, so that its tests take about a second
PILOT_PATHS = 64, 512, 4096  # the fewest for any test, the fewest if there is room, and the most
PILOT_MOST_NUMBERS = 2**23  # the room for that middle number, since the tests copy the paths
NORMALITY_LIMIT = 7.0  # standard errors, since thousands of moments are tested at once
NORMALITY_STEPS, NORMALITY_PAIRS = 500, 100_000  # of steps and of elements, to bound that work
# A tail is heavy if this share lies so many sds out, where a few normal components cannot reach.
FAR_OUT, HEAVY_SHARE = 8, 2e-4
FAR_TAIL = 8  # quartile ranges to the 99.5% point, as in a lognormal law with a log sd of 1
ATOM_COUNT, ATOM_SHARE = 20, 0.005  # of equal values of y, more than rounding explains
SETTLING_STEPS = 128  # by which a stationary model must have settled, for a fit to stop there
SPREADING = 0.08  # the growth in the later half of the steps that tells a drifting state
# A state whose spread is this many times what y leaves of it, or its change in one step, needs a
# linear start, since a network cannot resolve so small a share of its target.
SPREAD_OVER_RESIDUAL, SPREAD_OVER_CHANGE = 4, 20
FORGOTTEN = 0.2**2  # a squared rank correlation, below which older observations add little
MAX_LAGS = 64  # that are searched, enough for a year of weeks
LAG_GAIN, LAG_ERRORS = 0.02, 4.0  # a lag counts above this share of the loss, and of its noise

# ---- Paths near y

TARGET_ERROR = 0.007  # which 10,000 draws, whose own error is 0.01, hardly show
PATHS_PER_DRAW = 4  # where a sampler draws only once, and nothing can weigh its draws
KEPT_NUMBERS, KEPT_PATHS = 2**24, (2048, 2**17)  # so that a sampler with its paths stays small
# Chains run only after particles fail to beat what they can reach. But a pilot's runs may agree by
# chance, so they also run if the particles end this many times above it.
MAX_MISS_OF_FORECAST = 1.3
PARTICLES_AFTER_CHAINS = 0.8  # of the chains' error: a forecast is worth its work only below it
ANCESTRY_FROM = 0.1  # the error of a learned transition that is worth giving up a density for
MAX_ERROR_TO_BEAT_ENSEMBLE = 0.6  # above which paths tell less than an ensemble's
PATHS_ON_HOST = 256  # at which learned densities are checked
MAX_STRAYS = 0.02  # of the paths' states beyond those at which a network learned a law
# EM's updates for each number of experts, at one element and up to `EXPERT_STEPS` steps. A wider
# or longer fit gets fewer, and demands a larger gain in log density before it tries more experts.
EXPERT_UPDATES, MIN_EXPERT_UPDATES = {4: 100, 16: 240}, 24
EXPERT_STEPS, EXPERT_GAIN = 200, 0.003
STORED_PATHS = 256, 5000  # fewer leave too few to hold out; and fewer leave an error above 0.25
CHECKED_DRAWS = 2048  # by which a sampler is judged; their own error is 0.02
MAX_FIT_ERROR = 0.04  # that the conditionals may add to the paths' own, before those serve

# ---- Tables for a scalar state

NODES = 128, 256  # tried in turn. A series costs their square, which beyond these is most of it
Y_NODES = 128
# The validation loss that a step may lose when its table is blurred by one node. At this much, a
# conditional's sd spans under two nodes, and comes out 5% too wide.
MAX_BLUR_LOSS = 0.03
NODE_DRAWS = 2**12  # from each node in one round, whose noise then shifts a mean by 0.015
POOLED_ROUNDS = 48  # where all steps share a table, its noise repeats at each
TABLE_OPERATIONS = 6e10  # of the simulations, beyond which a round has fewer draws
TABLE_PATHS = 512  # that give the validation loss

# ---- Samplers that learn from the model's own simulations

PATHS = 2**17  # a step, near the 100,000 of Moussa (2024)
FEW_PATHS = 2**15  # for trees, which grow slowly, and for the linear start of a shared network
STORED_NUMBERS = 60_000_000  # beyond which a long or wide model gets fewer paths, unless asked
MIN_ROWS = 20  # a covariate in one chunk, below which the mean of the chunks is biased
AMPLE_ROWS = 400  # a covariate: least squares then has an excess RMSE of a tenth of a percent
MAX_SEPARATE_STEPS = 1000  # since the cost of one network a step grows with T
SUMMARIES = 3  # of a model that is not Markov, whose level, slope and curvature they show
# Windows: the more that a focus, a summary or a GRU tells of the past, the shorter.
FOCUSED_WINDOW, RECURRENT_WINDOW, SUMMARISED_WINDOW, PLAIN_WINDOW = 3, 4, 6, 16
BANDWIDTH = 0.35  # in noise sds: a wider kernel leaves a bias, and a narrower one wastes paths
ROW_BANDWIDTH = 1.0  # for the step before, which needs only a state that suits y
FOCUS_SHARE = 0.025  # of the paths that stay effective, so that they do not all become relatives
FOCUS_NUMBERS = 110_000_000  # steps simulated in all, which bounds a focused fit's time
HEAVY_TAIL = 3.0  # the warp for heavy tails leaves about this many standard deviations alone
FAR_ROW = 10  # sds out, where one row calls for that warp
CLEAR_GAIN = 1.5  # standard errors to oust the linear start, which has less to get wrong
RECURRENT_SAMPLER = {"hidden": (32, 32), "num_components": 4, "num_updates": 4000}

# ---- Predictors and likelihoods

FILTER_WINDOW, SMOOTHER_WINDOW = 8, (6, 5)  # up to t, and after it; a longer memory gets a GRU
RECURRENT_PAST, RECURRENT_AHEAD = 2, 16  # the GRU has the rest, but a linear start reads no GRU
LINEAR_AHEAD = 64  # forecast errors after t, over all columns, which least squares can afford
# Beyond these columns of y, a network takes the targets one at a time; if they are few, later.
MAX_JOINT_COLUMNS, FEW_TARGETS, MAX_COLUMNS_FOR_FEW = 8, 4, 32
# A smoother has twice the observations to weigh, and a smaller error to come close to.
NEURAL_FILTER = {"hidden": (32,) * 3, "num_updates": 20_000}
NEURAL_SMOOTHER = {"hidden": (64,) * 4, "num_updates": 20_000}
RECURRENT_FILTER = {"hidden": (32, 32), "num_updates": 6000}
RECURRENT_SMOOTHER = {"hidden": (48, 48), "num_updates": 6000}
# A likelihood adds up its errors over the steps, and nothing corrects them.
RECURRENT_LIKELIHOOD = {"hidden": (48, 48), "num_components": 6, "num_updates": 5000}

# ---- Priors and tuning

WIDENING, WIDENING_DEGREES = 1.5, 10  # a Student cloud about draws, to hold a chain's proposals
MAX_WANDERING = 3.0  # own spreads from its location, beyond which a path keeps the model's units
MAX_TUNED_WINDOW, MAX_TUNED_COVARIATES = 64, 256  # to bound the cost of one trial
# Where the laws change with time, a few steps may need a longer window than all the others. So
# trials take several steps, and the winner must prove itself on more.
TUNING_STEPS, CONFIRMING_STEPS = 6, 32

# ---- Warnings

# The error of a reference that can tell an unreliable sampler, and its share of the usual work.
REFERENCE_ERROR, REFERENCE_SHARE = 0.05, 0.25
REFERENCE_PATHS = 256, 4096  # as the memory allows; the fewest still tell that error
FARTHEST_Y = 2.5  # times the range of the values of y that paths near it simulate
FOCUS_FARTHEST = 6.0  # sds between y and the focused paths, where a network extrapolates
RANGE_MARGINS = 0.1, 0.1, 0.25  # of the simulated range of three statistics; a maximum strays most
TOO_DIFFUSE = 100  # times what y leaves uncertain: too much for rows with and without a first y
STEADY_TRIAL_STEPS, STEADY_TRIAL_HOST_STEPS = 1000, 200  # a regressor outside JAX is slow a step
STEADY_LOSS_RATIO = 1.25  # of a later loss to the steady step's, well above the trial's noise
