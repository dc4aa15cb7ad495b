"""The solvers' tuning constants, each with its reason. ``memory.py`` has the counts of arrays."""

import sys

# --- The proximal weight λ, as a share of the metric's diagonal.
LEAST_PROX = {False: 1e-6, True: 1e-12}  # covers rounding in float32, and in float64
PROX_PER_ERROR = 0.1  # covers the cache's squared sampling error
MOST_PROX = 0.3  # more would discard what even a tiny cache knows

# --- Rebuilding the metric.
CHEAP_BUILD = 0.1  # at this cost, every step can afford it
OLDEST_METRIC = 15  # steps; the cache may miss a drift in the other rows
# Relative gaps. Until the first, the curvature changes too fast for a dear metric to pay. By the
# second, a rough one has to go even if the curvature has not changed.
EARLY_GAP, LATE_GAP = 0.1, 1e-3
SETTLED_GAP = 1e-4  # relative; from here on the curvature hardly changes
FORGETTING_DRIFT = {False: 0.5, True: 0.02}  # drops the pairs; an exact metric needs none

# --- L-BFGS. More pairs saved no passes.
FEWEST_PAIRS, MOST_PAIRS, PAIRS_BYTES = 3, 20, 128 << 20
PAIRS_BLOCK_BYTES = 1 << 19, 8 << 20  # copied in the time of one call, on a CPU and elsewhere

# --- The inner solver.
TEST_EVERY = 3  # passes between tests of the cache against the metric, which cost three solves
FAST = 0.3  # a step that shrinks the gradient to this share needs no help, and no test
MOST_UNEXPLAINED = 0.35  # of the metric's error, for the cache to count as clearly better
MOST_CACHE_WEIGHT = 2.0  # more says that the last step was too long to learn from
PARALLEL = 1e-6  # squared sine below which two predictions cannot be told apart
INNER_REDUCTION = 1e-2  # of the squared residual; finer solves only fit sampling error
MINI_BATCHES = 4  # smaller batches force shorter steps

# --- Step lengths.
NEARLY_LINEAR = 0.3  # predictors that move less than this stay on the parabola
LONGEST_STEP, SHORTEST_STEP = 2.0, 1e-8
LENGTH_ACCURACY = 0.1  # costs a hundredth of the decrease
NEARLY_WHOLE = 0.7  # costs a tenth of the decrease
MILD_RISE = 4  # times the predicted descent; such a step still measures the curvature
BACKTRACK, FAILURES_A_DECADE = 0.1, 4
MOST_TRIALS = 60  # of a search on the cache; enough to cross float64's range
MOST_SHRINKS, SHRINK_GAIN = 20, 0.8  # tenfold, of a network's start, while the loss falls this much

# --- Far-out rows.
USUAL_ROWS, USUAL_VALUES = 128, 1 << 17  # the cached ones that say what is usual in each column
FEWEST_ROWS_TO_SET_ASIDE = 256  # among fewer, an ordinary row may hold most of a column
SUSPECT_FAILURES = 3  # in a row, after which a pass looks for them in every column
SUSPECT_RISE = 100  # times a step's predicted decrease, which has the same effect
STEPS_BEFORE_FAR_ROWS = 6  # for outputs that share their steps, which is faster if it works
WALL_GRID = 32  # lengths that one call tries, since calls cost more than the arithmetic
LEVEL_WALL = 1e-3  # a move of the predictors that leaves their curvature as it is
THICK_WALL = 0.1  # predictors with a larger rounding error keep that far from a wall
MOST_WALL_STEPS = 200  # down an exponential, each moves a predictor by about 1
MOST_WALL_FACES = 6  # each takes a factorisation; the next step goes on from the last

# --- The bias-only baseline.
BASELINE_ROWS, ROUGH_BASELINE = 1024, 1e-4  # its first guess, which passes then refine
BASELINE_PRIOR = 0.1  # rows' worth of decay in that guess
BASELINE_RADIUS, BASELINE_GROWTH = 4.0, 8  # grows fast, to find a large target mean in a few steps
CREEP = 0.4  # a step longer than this, after the loss has halved, is on an exponential
BASELINE_ACCURACY = 0.02  # of the scale that tol is relative to

# --- Precision.
CLEARLY = 10  # times a rounding error
COLLINEAR_PIVOT = 1e-5  # a float32 factor with a smaller pivot has lost most of its digits
FLOAT32_REACH = 1e3  # how far below the objective's rounding float32 gradients still lead
FEWEST_ROWS_TO_SHIFT = 16  # fewer cached rows may all be outliers

# --- The record of the first estimate of the gap.
RECORD_LENGTH, RECENT = 40, 1e3  # steps; and times the present estimate, for one to be like it
# With no record it may be this many times too low. It is believed once it has fallen by the second.
UNPROVEN, PROVING_FALL = 30, 1e4

# --- The second estimate of the gap.
CHECKING_STEPS, MOST_CHECKING_STEPS = 100, 400  # of conjugate gradients
USUAL_OPTIMISM = 2  # of the first estimate; beyond it, those steps grow in proportion
CHECKING_RESIDUAL = 1e-4  # of the target; it can hide a direction only that many times flatter
LEVELLED = 0.03  # of an estimate that is already too large, for the last step to add
LASTING = 0.6  # of a row's curvature after a step; an exponential tail keeps only 1/e
DOUBTFUL = 100  # times the first estimate, which sampling error does not explain
RETRY = 30  # the fall in the estimate after which a refuted one is checked again in any case

# --- The certificate.
CHEAP_CERTIFICATE = 1e9  # operations, or about ten milliseconds
MOST_BIASES = 2048  # of a softmax, unless a certificate is asked for
MOST_ROUNDS = 8  # of saturating rows; more says that the optimum is not near
LEVEL = 256  # roundings of a sum's terms, within which it counts as zero
SAME_POINT, MOST_PROJECTIONS = 1e-6, 3  # towards the least norm; float32 can come no nearer

# --- Stopping.
FINEST_TOL = 1e-12  # stands in for a smaller one where tol is a divisor
MARGIN = 0.6  # of tol, for an estimate that may be a little low
CHECKED_MARGIN = 0.8  # the same for the second, since a cache may overstate the curvature
PESSIMISM = 2.5  # about how far the first one's worst record overstates its usual error
BEYOND_DOUBT = 1e-5  # of tol, for a network, whose cache may never agree
NONSMOOTH = 1e6  # no smooth loss makes two estimates differ so much
NO_LOSS = 0.01  # of one misclassified row's
MOST_FAILURES = 3, 12  # in a row: at the limit of rounding, and otherwise
IDLE_PASSES = 12  # without a lower estimate, at the limit of rounding
SLOW_PASSES = 40  # after these, the Hessian of all rows is worth gathering
PATIENCE = 100  # passes to wait for the baseline to settle
PAPER_PATIENCE = 20  # idle passes for each one that momentum needs to turn

# --- Costs, in floating-point operations.
METRIC_BYTES = 256 << 20  # of the matrices that come from the cache
# Reading one value; a pass's fixed overhead; and a few milliseconds.
READ_COST, PASS_COST, ALWAYS_AFFORDABLE = 40, 2e7, 1e9
ROW_COST, COLUMN_COST = 50, 100  # a pass's other work, in values read
DEAREST_BUILD = 30  # a build that costs more is not won back

# --- The curvature of a linear model.
MISSED = 1e-4  # of its scale, for a column that the cache says nothing about
SHOWN_FLOOR = 1e-7  # the same for other columns, of which some combination may be missed
CONSTANT_FLOOR = 1e-6  # of a constant column's scale; it keeps the metric invertible
VANISHED = 1e-30  # curvature that float32 products would lose
WORTH_THINNING = 2e7  # operations in a Gram matrix
# The proximal term is this many average classes' curvature, times the relative gap. Or steps
# overshoot where a class has no curvature yet.
CLASS_PROX = 2.0
# A loss is treated like a softmax below the first share. Only a true softmax goes below the second.
NEARLY_FLAT, LEAST_COMMON_SHARE = 0.1, 1e-6

# --- Metrics from the cache.
LOW_RANK = 128  # its products then cost less than a pass over a few hundred rows
BANDS = 5  # factorisations of a shared block, for outputs of different curvature
THINNED = 1 / 3  # of the rows are left for one output's block
LARGE_BLOCK = 256  # columns; from here a stack is factored faster one matrix a thread
MOST_PRODUCTS = 128  # with the cache; the whole matrix takes one for each parameter
DIAGONAL_PROBES = 24  # of a diagonal, for an error of about 30%
SMALL_MODEL = 1024  # a table of 8 MiB takes about as long to read as a launch takes
LEAST_TABLE_PIVOT = 1e-3  # below it, the entries of the inverse would cancel to their rounding

# --- Blocks that passes gather.
# A block is sharp with this many entries a column, and a row has no more than these worth keeping.
ENTRIES_A_COLUMN, ENTRIES_A_ROW = 8, 4
BLOCK_OVERHEAD = 3e7  # operations that take as long as the calls for one block
# Above this relative gap the proximal term hides the errors of blocks from the cache.
CACHE_SUFFICES = 0.03
# Values unpacked at a time: what stays in a CPU's cache, and what keeps another device busy.
UNPACKED_VALUES = 1 << 18, 1 << 23
MOST_MIXTURES = 32  # each costs as much as a class
FEW_CLASSES, MIXTURE_ITERATIONS = 512, 6  # beyond the first, products are cheaper than a matrix
SLOW_MIXTURE = 0.6  # of the curvature that the classes' own blocks charge; more needs no help

# --- The paper's form.
REWEIGHTED_LAPS = 3  # enough to all but minimise the cache's model of the sub-problem
# A sequence may be far longer than the cache. Beyond this size it is gathered piece by piece.
MOST_GATHERED_VALUES = 1 << 24
POWER_ITERATIONS = 12  # leave an error far below the third that the step size has to spare
INFLATION_GROWTH = 2.0  # a guess that ends this much too high costs √2 times the passes
MOST_INFLATION = 1e100  # keeps the step size a number, if no size helps
MOST_EXPANDED_VALUES = 1 << 25  # of a sparse cache, which the kernel takes as dense

# --- The Gram solver.
WIDEST_GRAM = 2048  # beyond it, factoring for each penalty costs more than passes do
# The few passes that a fit would make cost as much, for each value of a row, as this many entries
# of a Gram matrix. A row's other work counts as so many values.
ENTRIES_PER_VALUE, GRAM_ROW_COST = 200, 50
# Shares of the loss: a gain that float64 cannot show, and what gaps are then relative to.
NO_GAIN, BASELINE_SCALE = 1e-14, 1e-4
GRAM_BLOCK_VALUES = 1 << 17  # in float64 they stay in cache
L1_SLACK = 1e-9  # of an L1 strength; about what rounding leaves of a Newton step's slope
# A share of the diagonal. It turns a step along collinear columns into a long, finite one.
GRAM_JITTER = 1e-13
GRAM_ROUNDING = 64 * sys.float_info.epsilon  # of a Gram matrix's entries, relative to its diagonal

# --- The batched solvers.
FEW_OUTPUTS = 8  # up to here, a solver for each costs less than the passes that it saves
FLOAT32_TOL = 1e-8  # a finer tol takes float64 from the start
STREAMED_STEPS = 12, 45  # from which the pace is judged, and in which it must reach tol
BATCHED_PAIRS, STREAMED_PAIRS = 10, 20  # more cost a step more than they save steps
SETTLED_BOUND = 8 * SETTLED_GAP  # relative; weight decay's bound overstates the gap
IDLE_STEPS, MOST_BATCHED_STEPS = 25, 400  # without a lower estimate, and in all; APP then goes on
STEEPEST_END = 1.6  # times the slope at a step's start, for its growth by the step's end
MOST_SHORTENINGS = 12  # each by up to ten; a step that is still too long is rejected
CHEAP_HESSIAN = 2  # steps; Newton's method takes about a third as many as L-BFGS
DIAGONAL_LIFE = 4  # steps, once the first few are over
EXACT_ROWS = 3  # for each column, that a block is never thinned below
MOST_FLATTENING = 4  # the fall in the total curvature at which blocks are built again
BLOCK_LIFE = 0.5  # of the steps that a build costs
EIGH_COST, ELEMENT_COST = 40, 400  # operations for each cube, and for one element's derivatives
LEAST_EIGENVALUE = 1e-10  # of the largest; a smaller one's axis would not be orthogonal
LEAST_SPREAD = 1e-5  # of the second moment; float32 leaves nothing of less
LEAST_TOTAL = 1e-6  # of an average class's curvature; the gradient's rounding would move its bias
SEARCHED_VALUES = 1 << 20  # predictors at a time
LEAST_GAIN = 1e-8  # of the objective; float64 shows nothing of tol times less
CHOLESKYS_AN_EIGH = 8  # from so many penalties, one eigendecomposition costs less
CHECKED_OUTPUTS = 64  # of a ridge; their check then costs less than the factorisation
SOLVERS_BYTES = 1 << 30  # for all that work at once on the outputs, or on the fits of a path
MOST_PREDICTORS = 1 << 23  # that the in-memory solver keeps; about ten arrays are of that size
EIGENBASIS_STEPS = 100  # of each fit, that its axes may cost; APP does as well on square data
CHEAP_EIGENBASIS = 5e10  # operations, or about half a second
NEIGHBOURS_GAP = 1e-3  # relative; about that of a start that is extrapolated along a path
BLOCKS_PAY = 1.5, 5  # the steps that blocks save for each one taken without: in a fit, on a path

# --- The coordinate solver.
MOST_ENTRIES, ENTRY_BYTES = 1 << 24, 64  # it keeps 24 bytes for each, and builds them with more
EVEN_ROWS = 1.05  # the mean square of their lengths over the squared mean; text has 1.2 and up
COLUMN_ENTRIES = 8  # take as long as it takes to start a column
LEAST_CENTRED = 1e-12  # of a column's mean square; centring leaves nothing of less
MINOR_SWEEP = 0.1  # of the fall so far; a new model then gains more than another sweep
LONGER_STEP = 1.4  # times the last length that helped
LEVELLING_ROUNDS, LEVELLING_SWEEPS = 100, 10  # for a bound; more says that columns are collinear
WORTH_LEVELLING = 0.3  # of the target, for a fall that sweeps may double and the bound overstate
MOST_COORDINATE_STEPS = 40  # about five times what text takes

# --- Penalties with kinks.
GOOD_GUESS = 1e-2  # of its gain, for the most that the metric may say is left
NEGLIGIBLE_ROUND = 1e-2  # of the gain, for a round on an explicit matrix
GAIN_ROUNDING = 1e-14  # of the gain, for an error that not even a flat direction makes matter
LARGEST_EXPLICIT = 1024  # beyond it, elimination factors a face faster than Cholesky alone
FEWEST_HESSIAN_ROWS = 5  # a parameter, for the cache's Hessian to be better than the metric
KINKED_PROX_PER_ERROR, LEAST_KINKED_PROX = 0.03, 1e-4  # the metric's weight beside it
FRESH_PAIRS = 5  # older ones saw other faces and another curvature, and saved no passes
TRUSTED_LOGITS = 4.0  # a move that takes a row from doubtful to nearly saturated
ACTIVE_SET_ROUNDS, MOST_PIVOTS, ACTIVE_SET_CG_STEPS = 100, 8, 8
LEAST_ROOM = 16  # coordinates that may leave their kinks together
MOST_SWEEPS = 100  # more says that the columns' means dominate, which the metric's solves handle
NEGLIGIBLE_SWEEP = 1e-5  # of the gain, for one sweep
EXPLICIT_SWEEPS, COLUMNS_A_SWEEP = 10, 10  # the more of the two cost less than the step
EXPLICIT_ROUNDS = 50
NEARLY_WHOLE_FACE_STEP = 0.5  # of a step, which has three quarters of its gain
KINK_SLACK = 1e-9  # of an L1 strength; about what rounding leaves of a Newton step's slope
FACE_JITTER = 1e-13  # it turns a step along collinear columns into a long, finite one
# A factorisation then takes about as long as a product with the cache.
MOST_WRITTEN_PARAMETERS = 512
MOST_WRITTEN_OPERATIONS = 2e9  # for the cache's Hessian: some tens of milliseconds
# Near separation only the few rows at the classes' borders have curvature.
ROWS_A_PARAMETER = 100
COMPOSITE_ROUNDS, COMPOSITE_HALVINGS, COMPOSITE_CG_STEPS = 100, 30, 100
# The share of the gain so far below which a round is the last: for a step, and for a certificate.
NEGLIGIBLE_GAIN = {False: 0.1, True: 1e-16}

# --- Newton's method.
MOST_ROOT_VALUES = 1 << 24  # 128 MiB
# Beside a float32 product's operations: one of QR's, the SVD's for each cube, and one dual value's.
QR_COST, SVD_COST, DUAL_COST = 8, 200, 5000
PAIR_COST, CHOLESKY_COST = 20, 1  # likewise for a pair of a sparse row's entries, and for each cube
DEAREST_NEWTON = 1e13  # a minute or two on two cores
# For each row and output. APP makes several times as many passes, at about a tenth of this each.
DEAREST_NEWTON_ROW = 5e4
AFFORDABLE_NEWTON = 1e9  # some milliseconds
# A Gram matrix that is stored as sparse: eight categories a row, and at most 3 GiB if no two rows
# shared a pair. Text has many more pairs, and most of them occur once.
MOST_PAIRS_A_ROW, MOST_GRAM_PAIRS = 64, 1 << 28
# In units of rounding, for columns of unit length. QR leaves less than this of exact collinearity.
NULL_ULPS = 256
FLAT = 1e-10  # a real slope along such a direction still gives a long step
NULL_PRODUCTS = 1e-12  # what sums of products leave of it
MOST_FACTORED = 3000  # columns; Cholesky then takes some tenths of a second
NEWTON_CG_STEPS, NEWTON_CG_REDUCTION = 1000, 1e-20  # a certificate needs an exact step
NULL_PROBES, MOST_NULL_VALUES = 4, 1 << 23  # a basis of 64 MiB takes a second to orthogonalise
INVOLVED = 1e-7  # a column with a smaller part in a null vector is there by rounding
ONLY_TAILS = 1e-4  # a level's targets are then below this share of its predictions, or are 0
TAIL_LENGTH = 36  # units, after which float64 shows nothing of what is left

# --- Several heads, and networks.
MOST_HEAD_BUDGETS = 4  # all heads together may take the memory of this many single ones
MOST_DILUTION = 5  # of one head's drift, which is measured together with the others'
BEND_PROBES = 3  # only the order of magnitude matters
