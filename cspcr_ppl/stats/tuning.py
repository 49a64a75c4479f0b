"""The numbers that steer the default test's p-value and effect, each with its reason.

A name in backticks is a design on which the test does worse without that number. The table designs
are in `studies/design_laws.py`. The others are in `tests/analysis/test_guards.py`, which removes
each guard in turn and measures the harm.

Bounds on time, memory and rounding stand beside the code that they bound, and the verdict's
thresholds are in `diagnostics/verdict/`. The default learner of declared models keeps its own
numbers, since the ranked scores' p-values rest on them.
"""

import math

# The level

# The curve has this share of it, and so have the interactions together. With both, the trend's
# critical value rises from 1.96 to 2.05, which costs about three points of power at 0.8.
SIDE_SHARE = 0.1
# With more interactions than this, each would need a t of over 3.7.
MOST_INTERACTIONS = 30
# A modifier needs this many rows away from its usual value, as a normal limit does.
ROWS_A_MODIFIER = 20

# With detect="any", Y's mean keeps half of it. Each t then needs to be 12% larger.
FEATURE_SHARES = {"spread": 0.3, "tails": 0.1, "skew": 0.1}
TAIL_SHARE = 0.1  # of the rows, that count as Y's tails

# Z determines a trend if it leaves less than this of its variance, which is only rounding.
DETERMINED = 1e-12

# The weights. Balancing repairs rough ones, so these trade their noise for a bias that it removes.

# The cap on a weight's part for X and Z. Without it, full weights lose power in `far_apart`.
LOG_CAP_XZ = math.log(20)
# The most that the sd of V's log weights may be. Normal log weights then keep exp(−0.35²), or 88%,
# of the effective sample size. Without it `u_shape` and `crossing` lose power.
SPREAD_V = 0.35
# V's log ratio is held within this while its sd is measured, so that a few rows cannot set that.
BULK_V = 3
# The cap on V's part is three of those sd, so it cuts only a heavy tail, as in `u_shape`.
LOG_CAP_V = math.log(3)
# The effect describes the target up to where it is this many times as dense as the source. The
# effective sample size is then at least a fifth of the rows, times the share that is covered.
EFFECT_RATIO = 5.0

# An arm's mean leaves out the rows with less chance of that arm, so that no weight is over 50. For
# an arm that is rare everywhere, the bar is a fifth of its share.
LEAST_CHANCE = 0.02
# An arm's own regression takes a term with a t over this, which one in eighty needless ones has.
CLEAR_TERM = 2.5
# The tilt of a row that does not count. At 0 the regressions would be singular.
IGNORED = 1e-9

# The test shortens the part of α that μ's terms do not need, which `crossing` and `far` need for
# their power. A term that μ lacks then moves the test's t by at most SLACK times its own t. The
# search misses terms up to a t of about 3, so the move is at most a half, which is a size of 0.08.
# Past SLACK_ROWS the slack falls as 1 / √n, so that the bias that it allows stays the same size.
SLACK, SLACK_ROWS = 0.17, 1000

# Outliers

# A column's line is flat beyond a fence, which is as far outside its central 98% as that is wide.
# That is 7 sd for a normal column, so only wild values lie beyond it, as in `x_typos`.
FENCED_SHARE = 0.01
# Values are clipped at this many robust sd, where normal noise loses under 1% of its variance.
# `heavy` needs it for Y, and `x_typos` for X.
CLIP_SD = 3.0
# The test clips Y only if that leaves less than this of its variance. A smaller gain is not worth
# a second fit, or a test and an interval that see different values of Y.
HEAVY_TAILS = 0.85

# Room for terms. A regression with k terms on n rows has about n / (n − k) times the variance.

# The lines of Z go in whole if they would at most double it. Otherwise the search picks from them.
ROWS_A_LINE = 2
# One regression takes the other's terms if they would add at most a quarter, and else their sum.
ROWS_A_BORROWED_TERM = 5
# A binary Y gets a logistic fit, which `steep_binary` needs for its level. With fewer events than
# this for each term, that fit would follow its own rows too closely.
EVENTS_A_TERM = 5
# A fit that only helps another, such as an index, a row's variance or a hazard, is left out if it
# would add over a tenth of noise.
ROWS_A_HELPER_TERM = 10
# One search may add 7% to the variance, and never more than MOST_TERMS terms.
ROWS_A_TERM, MOST_TERMS = 15, 60
# A search that fills its room gets a finding only if it chose this many terms. One or two can be
# chance, and would fill the room of a small table.
FEW_TERMS = 5
# Squares and products that no search asked for may add under 2%. They catch curves that are each
# too faint to find, as in `many_curves`. Past ENOUGH_ROWS a search sees curves a fifth of the
# size that it can in 1,000 rows, so they are not worth their memory.
ROWS_A_SPARE_TERM, ENOUGH_ROWS = 60, 20_000
# Such a term costs a whole cluster if it describes clusters, and they may cost 5% of those.
CLUSTERS_A_TERM = 20
# A column describes its clusters if they account for more of it than their rows do.
COARSE_CORRELATION = 0.5
# A column that is found to be curved gets this many ramps, enough for the turns of `waves`.
SPLINE_TERMS = 8
# A column this correlated with its normal score stands for it, which saves a term.
NEARLY_NORMAL = 0.99
# An index this correlated with one column shares 94% of its variance, and adds nothing to it.
# `risk_score` needs the indexes of Z, and `sum_of_v` that of V.
SAME_COLUMN = 0.97
# The precision of a normal prior on the log odds of one sd. Its sd of 2.2 only keeps slopes finite.
LOGISTIC_RIDGE = 0.2

# The search. The best of m useless candidates has a squared t of about 2 log m, and a term must
# beat that. Its bar is 2 log(columns, or pairs), plus one of these: 2 log(distinct shapes of each).
# Neighbouring cuts are alike, so they count for fewer than their number. Counting every one of them
# changes neither size nor power in the table designs.
BAR_CURVE = 2  # 3 smooth shapes of a column, or forms of a product
BAR_BEND = 5  # 12 distinct bends
BAR_STEP = 9  # 90 distinct steps, as a step is placed between any two rows
BAR_CORNER = 16  # 3,000 distinct quadrants of two columns
BAR_PRODUCT = 6  # 20 distinct shapes of a column, for each parent that they multiply
# A rare shape of Z that moves V and Y far is a strong hidden cause of both. So in V's search, a
# term need only beat what one stray value can reach by the rows' own variance, a squared t of 1.
BAR_RARE = 1.5
# μ has no noise, so a search for its terms of Z would chase every ripple: 15 terms in place of 2
# with a binary Y and no V. This share of Y's noise is added, so only terms that could matter pass.
NOISE_OF_MEAN = 0.5
# A step or a bend needs this many rows on each side, or it would only fit an outlier.
ROWS_BESIDE_A_CUT = 8

# The variance

# HC2 divides by the root of 1 − leverage, which is nothing but rounding as that nears 0.
MOST_LEVERAGE = 0.95
# The sandwich is held to this share of what the null implies, which `rare` needs. At 200 degrees of
# freedom it is one sd below 1, so that chance alone seldom raises a variance.
LEAST_VARIANCE_SHARE = 0.9

# Declared models

# Each fit lacks one fold, so it has 1.25 times the variance of a fit to all rows.
N_FOLDS = 5
# The first sum averages this many draws at each row. Even if they were independent, they would add
# only a sixteenth of the control's variance.
N_DRAWS = 16
# γ is 1 for a learner that is right on average, and a little more for one that shrinks. A larger
# estimate comes from a learner that predicts next to nothing, and is noise.
LARGEST_GAMMA = 1.2
# Each pattern of random signs estimates the same noise, and costs one more pass over the posterior.
SIGN_PATTERNS = 2

# Censored times and gaps

# This share of the rows reaches the default horizon, so that follow-up there is not thin.
REACHING_HORIZON = 0.2
# A row's weight for having been followed is at most 20, as that for X and Z is.
LEAST_FOLLOWED = 0.05
# The precision of a normal prior on the log hazard ratio of one sd. Its sd is 0.7, a ratio of 2.
HAZARD_RIDGE = 2.0
# Hazards are seldom proportional, so slopes may change between periods. Each period has the exits
# for about six slopes.
EXITS_A_PERIOD, MOST_PERIODS = 60, 4
# An early exit had next to no time at risk. In a search, its variance is held to this share of the
# mean one, or its residual would swamp the others.
LEAST_EXPECTED_EXITS = 0.2
# An imputation's own error is in the variance, so it may use more predictors than other fits.
ROWS_A_PREDICTOR = 4
# A column that is missing this much more often in another's gaps would fill them with its fills.
MISSING_TOGETHER = 0.2
