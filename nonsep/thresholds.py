"""The sizes at which nonsep changes its method, so that an estimate, a standard error or a verdict can change.

docs/thresholds.md lists them for users. Limits that only raise an error, and choices that only affect speed, stay
beside the code that they serve.
"""


# --- Standard errors ---

# A categorical term with more columns than this is stored sparsely. A fit with such a term gets no leverage correction,
# and is never subsampled for starting values or score tests.
MAX_DENSE_TERM_COLUMNS = 64

# With fewer clusters than this, every fit warns that its intervals cover less than they claim.
FEW_CLUSTERS = 30

# With more rows, the derivatives behind the standard errors of the Roy model's returns, participation and MTE, and its
# default grids of returns, average over this many quantiles of the earnings advantage and not over every row.
ROY_QUADRATURE_NODES = 2000

# Up to this many rows, the robust standard errors of a smoothed additive model correct for leverage (HC2); beyond, they
# use n/(n − edf).
MAX_ROWS_FOR_LEVERAGE_CORRECTION = 20_000

# With more levels of `fe()` than this, single-index models, normal maximum likelihood, the local MTE and the Roy model
# absorb the effects in place of dummies, which can move their standard errors by a few per cent. A mixture refuses
# them.
MAX_FIXED_EFFECT_DUMMIES = 100


# --- Splines and smoothing ---

# A spline's long end interval gets two extra knots in the undersmoothed fit only if it holds at least this many
# distinct values.
MIN_VALUES_FOR_TAIL_KNOTS = 32

# The scale of a spline's penalty, which fixes what a given `sp=` means, is set from at most this many of the variable's
# distinct values.
MAX_VALUES_FOR_PENALTY_SCALE = 1000

# A default spline basis stops growing automatically once it has this many functions.
BASIS_SIZE_TO_STOP_GROWING = 40

# With more rows, a GLM's smoothing criterion ignores how the working weights move with the coefficients, and the
# negative binomial's θ is estimated by maximum likelihood instead of REML.
MAX_ROWS_FOR_EXACT_GLM_SMOOTHING = 50_000

# With more rows, a GLM starts from its fit to a random 55,000 of them, which changes estimates only within the
# convergence tolerance.
MAX_ROWS_FOR_GLM_COLD_START = 200_000

# From this many rows, a default spline whose edf is within 2 of its size grows even if no test rejects it.
MIN_ROWS_FOR_SATURATED_GROWTH = 10_000

# Under `variation="instruments"`, the spline in the covariate index has half the cube root of n knots, but at least
# this many.
COVARIATE_INDEX_MIN_KNOTS = 5

# Under `variation="instruments"`, the spline in the covariate index has at most this many knots.
COVARIATE_INDEX_MAX_KNOTS = 20

# A value needs at least this many rows to count as a heap, which can stop a spline from growing.
MIN_HEAP_ROWS = 20

# Only this many of a variable's most common values can count as heaps.
MAX_HEAPS = 30

# Cross-validation tries an order of Newey's series above 2 only if there are this many residual degrees of freedom for
# each power.
NEWEY_ROWS_PER_ORDER = 10


# --- Choice equations ---

# Instruments with at most this many joint values count as discrete in an MTE, which then warns and flags every effect
# that needs more than their own scores.
DISCRETE_INSTRUMENT_MAX_VALUES = 5

# With more rows, a mixture of probits switches from Fisher scoring to BFGS as soon as scoring slows, so it stops at a
# slightly different point.
MAX_ROWS_FOR_SLOW_MIXTURE_SCORING = 20_000

# With more free coefficients in the choice index, Klein and Spady's bandwidth is a multiple of the index's standard
# deviation.
MAX_COEFFICIENTS_FOR_ABSOLUTE_BANDWIDTH = 40

# A covariate needs more distinct values than this to count as continuous, and so to normalize a single-index model.
MAX_DISCRETE_COVARIATE_VALUES = 10

# Whether a covariate of a single-index model is continuous is judged from about this many evenly spaced rows.
CONTINUITY_CHECK_ROWS = 50_000

# A unanimous choice at an end of a numeric instrument with over two values counts as one-sided compliance only if this
# many of its rows would have chosen otherwise at the next value's share treated.
MIN_ROWS_FOR_CERTAIN_CHOICE = 20


# --- Effects and variables ---

# An effect's default grid is rounded to whole numbers if the regressor is whole in this many leading rows.
INTEGER_GRID_CHECK_ROWS = 1000

# A categorical variable with more levels is left out of a choice equation's marginal effects.
MAX_MARGINAL_EFFECT_LEVELS = 64

# A variable with at most this many distinct values is treated as discrete in default points, plots, descriptions and
# checks.
MAX_DISCRETE_VALUES = 30

# About this many evenly spaced rows are used to judge whether a variable's mean is large enough to need centring, and
# to detect that a user's function has changed since the model was made.
VARIABLE_SPOT_CHECK_ROWS = 1000

# The SATE takes cell means given a regressor with at most this many values, if there are no more than
# `MAX_DENSE_TERM_COLUMNS` cells in all. Otherwise it uses a regression spline.
MAX_VALUES_FOR_CELL_MEANS = 50

# With fewer rows than this in the average cell, the SATE uses a regression spline in place of cell means.
MIN_ROWS_PER_CELL_MEAN = 5


# --- Bounds ---

# With more distinct propensity scores than this, `bounds()` merges neighbouring scores at their mean, into about this
# many.
BOUNDS_MAX_DISTINCT_SCORES = 100

# When `bounds(separable=False)` merges propensity scores, each cell of the covariates may keep at least this many.
BOUNDS_MIN_SCORES_PER_STRATUM = 10

# With more distinct propensity scores than this in a stratum, `bounds()` fits mean outcomes in bins of scores, and not
# at each score.
BOUNDS_MAX_UNBINNED_SCORES = 40

# When `bounds()` bins the propensity scores, it uses one bin for each this many rows.
BOUNDS_ROWS_PER_SCORE_BIN = 250

# When `bounds()` bins the propensity scores, it cuts each stratum into at least this many bins.
BOUNDS_MIN_SCORE_BINS = 4

# When `bounds()` bins the propensity scores, it cuts each stratum into at most this many bins.
BOUNDS_MAX_SCORE_BINS = 20

# `bounds()` restricts the values of curved responses on a grid of u with this many intervals for each basis function.
BOUNDS_GRID_INTERVALS_PER_FUNCTION = 30

# The grid of u on which `bounds()` imposes restrictions has at least this many intervals.
BOUNDS_MIN_GRID_INTERVALS = 100

# The grid of u on which `bounds()` imposes restrictions has at most this many intervals.
BOUNDS_MAX_GRID_INTERVALS = 400


# --- Checks and warnings ---

# Above this many rows, specification tests choose their variables and place their knots from a subsample, so their
# p-values vary slightly with the rows' order.
SPECIFICATION_TEST_SUBSAMPLE_ROWS = 5000

# A variable with fewer distinct values than this is not tested for nonlinearity in a first stage or choice index.
MIN_VALUES_FOR_LINEARITY_TEST = 4

# Incidental-parameter bias is checked only in an equation with at least this many groups or other parameters.
MIN_GROUPS_FOR_INCIDENTAL_BIAS = 40

# The check of incidental-parameter bias rejects with fewer rows than this for each group.
MIN_ROWS_PER_GROUP = 30

# The check of the clusters fails if their effective number is below this.
MIN_EFFECTIVE_CLUSTERS = 18

# The warning that a control is a function of an endogenous regressor is based on about this many evenly spaced rows.
ENDOGENOUS_CONTROL_SEARCH_ROWS = 2000

# A control that is a threshold in an endogenous regressor is warned of only if the regressor has at least this many
# distinct values.
MIN_VALUES_TO_DETECT_THRESHOLD = 11

# The warning that a column holds dates as text is based on its first this many labels.
MAX_LABELS_CHECKED_FOR_DATES = 100

# The warning about labels that differ only in case or spacing looks at the first this many labels of a cluster or fixed
# effect.
MAX_LABELS_CHECKED_FOR_SPELLING = 100_000

# A spline basis with this many functions or more is not tested against a larger one.
BASIS_SIZE_TO_STOP_TESTING = 100

# `check_basis()` uses a score test in place of a refit if a knot interval has fewer distinct values than this, and
# under a tenth of the average.
MIN_VALUES_BETWEEN_KNOTS = 10

# `check_basis()` gives no p-value unless there are more than this many rows for each column of the enlarged model.
BASIS_CHECK_ROWS_PER_COLUMN = 2

# A control function's test of over-identification is a Wald test with at least this many degrees of freedom for each
# restriction, and otherwise a weighted sum of squared t ratios.
MIN_DF_PER_WALD_RESTRICTION = 20

# The check that the instruments agree is skipped if there are more than this many, since its test is then unreliable.
MAX_INSTRUMENTS_FOR_AGREEMENT_CHECK = 50

# The check that a control function's mean outcomes are possible screens the curve on about this many rows, and computes
# the ASF only if that leaves the outcome's range.
RANGE_CHECK_ROWS = 500

# Up to this many rows, the check that the instruments identify an MTE curve also runs Hausman's test on the headline
# effects.
MTE_HAUSMAN_MAX_ROWS = 10_000

# In the test of index sufficiency, a variable with at most this many values makes a group of each, and one with more is
# split at its median.
INDEX_SUFFICIENCY_MAX_GROUPS = 5

# An MTE curve may vary with a covariate of at most this many columns, which is one fewer than its levels.
MAX_VARYING_COLUMNS = 11

# With over three times this many rows, score tests take the added columns' projection and classical variance from a
# random subsample of this size.
SCORE_TEST_PROJECTION_ROWS = 25_000

# With over three times this many rows, score tests without clusters take their robust variance from a random subsample
# of this size, and heaps are sought in one.
SCORE_TEST_ROBUST_ROWS = 100_000

# Score tests use a subsample only if the sample has more than this many times its rows.
SCORE_TEST_SUBSAMPLE_RATIO = 3


# --- Dask frames ---

# On a Dask frame, the knots of a variable with ties are placed from at most this many of its distinct values, and
# beyond that differ slightly from those in memory.
DASK_MAX_DISTINCT_VALUES = 250_000

# On a Dask frame, a variable with at least this share of distinct values in the preview has its knots interpolated from
# exact ranks, and not taken from its distinct values.
DASK_UNTIED_SHARE = 0.999

# A Dask frame with more rows stays on its partitions, and rough summaries come from a random preview of this many rows;
# a smaller one is fitted in memory.
DASK_PREVIEW_ROWS = 50_000

# On a Dask frame, the knots of a variable with more distinct values may be placed at approximate quantiles; this is
# also the most levels that a categorical variable may have outside `fe()` and `loo()`.
MAX_CATEGORICAL_LEVELS = 5000
