"""The solver's tuning constants. Costs are in passes."""

# The proximal weight λ, as a share of the metric's diagonal.
LEAST_PROX = {False: 1e-6, True: 1e-12}  # covers rounding in float32, and in float64
PROX_PER_ERROR = 0.1  # covers the cache's squared sampling error
MOST_PROX = 0.3  # more would discard what even a tiny cache knows

# Rebuilding the metric.
CHEAP_BUILD = 0.1  # at this cost, every step can afford it
OLDEST_METRIC = 15  # steps; the cache may miss a drift in the other rows
# Relative gaps. Until the first, the curvature changes too fast for a dear metric to pay. By the
# second, a rough one has to go even if the curvature has not changed.
EARLY_GAP, LATE_GAP = 0.1, 1e-3
SETTLED_GAP = 1e-4  # relative; from here on the curvature hardly changes
FORGETTING_DRIFT = {False: 0.5, True: 0.02}  # drops the pairs; an exact metric needs none

# L-BFGS. More pairs saved no passes.
MOST_PAIRS, PAIRS_BYTES = 20, 128 << 20

# The inner solver.
TEST_EVERY = 3  # passes between tests of the cache against the metric, which cost three solves
FAST = 0.3  # a step that shrinks the gradient to this share needs no help, and no test
MOST_UNEXPLAINED = 0.35  # of the metric's error, for the cache to count as clearly better
MOST_CACHE_WEIGHT = 2.0  # more says that the last step was too long to learn from
PARALLEL = 1e-6  # squared sine below which two predictions cannot be told apart
INNER_REDUCTION = 1e-2  # of the squared residual; finer solves only fit sampling error
MINI_BATCHES = 4  # smaller batches force shorter steps

# Step lengths.
NEARLY_LINEAR = 0.3  # predictors that move less than this stay on the parabola
LONGEST_STEP, SHORTEST_STEP = 2.0, 1e-8
LENGTH_ACCURACY = 0.1  # costs a hundredth of the decrease
NEARLY_WHOLE = 0.7  # costs a tenth of the decrease
MILD_RISE = 4  # times the predicted descent; such a step still measures the curvature
BACKTRACK, FAILURES_A_DECADE = 0.1, 4
MOST_TRIALS = 60  # of a search on the cache; enough to cross float64's range
MOST_SHRINKS, SHRINK_GAIN = 20, 0.8  # tenfold, of a network's start, while the loss falls this much

# The bias-only baseline.
BASELINE_ROWS, ROUGH_BASELINE = 1024, 1e-4  # its first guess, which passes then refine
BASELINE_PRIOR = 0.1  # rows' worth of decay in that guess
BASELINE_RADIUS, BASELINE_GROWTH = 4.0, 8  # grows fast, to find a large target mean in a few steps
CREEP = 0.4  # a step longer than this, after the loss has halved, is on an exponential
BASELINE_ACCURACY = 0.02  # of the scale that tol is relative to

# Precision.
CLEARLY = 10  # times a rounding error
COLLINEAR_PIVOT = 1e-5  # a float32 factor with a smaller pivot has lost most of its digits
FLOAT32_REACH = 1e3  # how far below the objective's rounding float32 gradients still lead
FEWEST_ROWS_TO_SHIFT = 16  # fewer cached rows may all be outliers

# The second estimate of the gap.
CHECKING_STEPS = 100  # of conjugate gradients
CHECKING_RESIDUAL = 1e-4  # of the target; it can hide a direction only that many times flatter
LEVELLED = 0.03  # of an estimate that is already too large, for the last step to add
LASTING = 0.6  # of a row's curvature after a step; an exponential tail keeps only 1/e
DOUBTFUL = 100  # times the first estimate, which sampling error does not explain
RETRY = 30  # the fall in the estimate after which a refuted one is checked again in any case

# The certificate.
CHEAP_CERTIFICATE = 1e9  # operations, or about ten milliseconds
MOST_ROUNDS = 8  # of saturating rows; more says that the optimum is not near
LEVEL = 256  # roundings of a sum's terms, within which it counts as zero
SAME_POINT, MOST_PROJECTIONS = 1e-6, 3  # towards the least norm; float32 can come no nearer

# Stopping.
FINEST_TOL = 1e-12  # stands in for a smaller one where tol is a divisor
MARGIN = 0.6  # of tol, for an estimate that may be a little low
BEYOND_DOUBT = 1e-5  # of tol; even a badly wrong metric then leaves the gap within it
NONSMOOTH = 1e6  # no smooth loss makes two estimates differ so much
NO_LOSS = 0.01  # of one misclassified row's
MOST_FAILURES = 3, 12  # in a row: at the limit of rounding, and otherwise
IDLE_PASSES = 12  # without a lower estimate, at the limit of rounding
SLOW_PASSES = 40  # after these, the Hessian of all rows is worth gathering
PATIENCE = 100  # passes to wait for the baseline to settle
PAPER_PATIENCE = 20  # idle passes for each one that momentum needs to turn
