"""The core's tuned numbers, each with its reason. None depends on the data's units."""

# Feasibility
ROUNDING = 1e-12  # a row's relative error after thousands of operations
SOLVER_SLACK = 100  # a conic solver's true error, in multiples of its tolerance
SET_TOLERANCE = 1e-6  # beyond this, a solver's answer is not in C, whatever its status says
WELL_WITHIN = 0.1  # share of a tolerance that a retraction uses, so that the judge agrees
STEEP_ROW = 1e2  # a row that changes this much faster than its own size is looked at twice
STEEPEST_ROW = 1e6  # and one this steep is near a pole
NOISE = 16  # rounding errors in one evaluation of the objective
JUST_INSIDE = 1e-13  # share of the way to an interior point at which a boundary's slope is read

# Sizes
NEAR_ORIGIN = 1e-3  # below this share of the typical size, a coordinate counts as zero
LEAST_STRIDE = 0.1  # share of its unit that a coordinate at zero moves in one long step
MOST_FUNCTIONS = 16  # enough votes on the typical length; each costs a bisection
DECADES = 32.0  # the range of lengths searched, either side of one
NEGLIGIBLE_SHARE, ENOUGH_SHARE = (
    1e-4,
    0.1,
)  # of a row's steepest slope: a unit too small, and mended
BALANCING_ROUNDS = 12  # each round takes the square root of what is left

# The certificate
PROBE = 1e-6  # relative move that measures curvature: above rounding, and local for an exponential
RESOLUTION = 1e-10  # gradients that a relative move this small would cause are not resolved
AIMED_RESOLUTION = 1e-13  # the same for a settled point: a few hundred roundings
STIFFNESS = 0.1  # weight of curvature among the forces: a point is then right to tol / 10
FULL_MOVE = 0.1  # the gain test allows ten times tol for a move as long as the point
CANCELLED = 1e-3  # an objective whose terms cancel is judged at this share of their size
ZERO_OBJECTIVE = 1e-4  # and one near zero at this share of its change over the point's length
WITHIN_DATA = 1e2  # further out than this, in the data's longest length, size excuses nothing

# When to ask the certificate
NEARLY = 10  # the free estimate is this unsure of the residual
CHECK_BELOW = 3e-2  # Newton's method squares the residual, so the next point may be critical
ASK_AGAIN = 0.3  # after a no, the estimate has to fall to this share
POLISH, NEWTON_POLISH = 2, 12  # extra steps for a critical point; Newton steps are worth more
ZERO_ESTIMATE = 1e-6  # for the estimate, share of the typical objective that counts as zero
WEAK_FORCE = 1e-2  # a gradient this far below objective / length says little by its own size
STRONGEST_FORCE = 1e10  # a row that pushes harder has a degenerate multiplier
PATIENCE, CRAWL = 60, 1e-3  # second-order steps in which the objective must fall by this share

# Step sizes
PAPER_BETA_BOUNDS = (1e-8, 1e8)  # these three are the paper's
PAPER_SMALLEST_BETA = 1e-10
MOST_TRIALS = 60  # halving this often exhausts double precision
SUBPROBLEM_ATTEMPTS, AFTER_FAILURE = 4, 1e-2  # a subproblem that fails is tried with shorter steps
IDLE_STEPS = 3  # steps too small to show in the objective still sharpen the multipliers
REGROWTH = 2.5  # the limit on growth rises by this factor with each step since a rejection
SHARPEST_CUT = 0.1  # interpolation is not trusted further, as in any safeguarded line search
DEEPEST_CUT = 1e-12  # unless the step size was far longer than the step
PROX_GROWTH_LIMIT, CONIC_GROWTH_LIMIT, NEWTON_GROWTH_LIMIT = 2, 10, 100  # dearer steps dare more
NEWTON_BOLDNESS = 1.0  # the first step is about as long as the point
CONIC_BOLDNESS = 1e3  # the convex parts are held whole, so only concave ones are misjudged
EXACT_BOLDNESS = 1e10  # nothing is linearised: the proximal term only keeps the step finite

# Second derivatives
DENSE_UNKNOWNS = 150  # up to here a dense Hessian costs less than the steps that it saves
SPARSE_ENTRIES = 40  # entries for each row or unknown, up to which sparse algebra is linear
FACTORED_UNKNOWNS = 60  # up to here the prox takes the exact Hessian's factor
DEFINITE = 1e-14  # relative rounding in a Cholesky factorisation
DEPENDENT = 1e-10  # a singular value of unit normals below this is a repeated constraint
FLAT = 1e-9  # curvature below this share of the largest has no certain sign
AUGMENTATIONS = (1.0, 1e2, 1e4, 1e6)  # weights of the active normals; more would cost accuracy
SHIFTS = (1e-3, 1e-2, 1e-1)  # shares of the safe diagonal shift that are tried first
SMALL_SYSTEM_COST = 0.5  # a small Newton system, in first-order steps: both are Python's overhead
STEP_OVERHEAD = 1e6  # Python's share of a step, in matrix entries read
FLOPS_PER_READ = 10  # factorisations run this much faster than products
LARGEST_SYSTEM, LARGEST_CONIC_SYSTEM = 2500, 500  # orders whose dense solve takes under a second
LARGEST_FACTOR = 1e7  # entries of a dense factor: 80 MB
MOST_MAPS = 50  # more separate affine maps cost more to stack than a Newton step saves

# Compositions
KINK_FLOOR = 1e-10  # weights see a norm this share of its usual size, so sqrt(abs(x)) has one at 0
LIFTED_DAMPING = 1e-3  # an added coordinate's share of the proximal term; with no weight it drifts
SIZING_MOVE = 0.1  # share of a long step over which a held atom's size is measured
LONG_NORM = 50  # entries from which a cone costs far more than the steps that its kink may save

# Retractions
ANCHOR_ATTEMPTS = 4  # each doubles the margins; by then a shorter step is the better cure
BALL_MARGIN = 1.5  # the measured curvature, with room for the anchor's own
CORRECTIONS = 40  # at a double root Newton's method only halves the error
CONTRACTION = 0.75  # so each correction may be this share of the last
LONGEST_CORRECTION = 2.0  # in lengths of the step; further off, the step was too long
WORTH_CORRECTING = 0.25  # share of a step's gain that slack in its active rows may waste
ROUNDING_MOVE = 1e-6  # relative length of a correction that is always allowed

# Elastic mode. A row's force is in multiples of the objective's.
ELASTIC_FORCE = 1e2  # a linearised row that pushes harder allows only the shortest steps
BLINDING_FORCE = 1e5  # beside this the objective is below tol, so any point would pass for critical
PRICE_FALL, PRICE_RISE = 1.2, 3  # the lowest exact price gives the longest steps

# Extrapolation
SURPRISE = 1.1  # a step that beats its promise by this factor may go further
DOUBLINGS = 12  # three decades and a half for one step
BLOCKED = 1e-2  # squared share of a doubling that is left when constraints stop it

# Momentum
SAFETY = 0.9  # share of a measured limit that is used
OVERSHOOT = 1.25  # momentum stays stable up to 4/3 of the step size that curvature allows
FIRST_GROWTH, STEADY_GROWTH, RECOVERY = 4.0, 1.2, 1.1  # growth before and after a failed trial
ROOMY = 100  # with this much room the fast growth returns
MILDEST_CUT = 0.7  # a failed trial shortens the step at least this much
RESOLVED = 5  # multiples of rounding at which values measure curvature
MOMENTUM_PATIENCE, UNSTEADY_PATIENCE = 60, 6  # idle steps before the loop has its turn
CONIC_PLAIN_STEPS = 4  # a conic subproblem often finishes in this many steps unaided
NEXT_AIM = 5  # how much further the free sequence goes after the certificate said no
TIE = 100  # multiples of rounding within which two objectives are one
CONTINUATION = 0.65  # how fast loose levels return, if the iterates keep up
NEWTON_CONTINUATION = 0.2  # Newton steps follow a moving level at once
CONTINUATION_LAG = 1.3  # following each dip of an extrapolated point lets in columns that leave

# Newton steps over a prox
NEWTON_SOLVE = 30  # systems that a solve by Newton steps takes, if all goes well
NEWTON_ALLOWANCE = 5.0  # work on a spell of Newton steps, per first-order step before it
NEXT_LOOK, NEXT_SPELL = 1.3, 4  # growth of the run before the choice is looked at again
FAILURE_COST = 10  # first-order steps that a failed or idle Newton step counts for
NEWTON_STRETCH, NEWTON_CUT = (
    30,
    0.2,
)  # a Newton step size over the first-order one; its backtracking
NEWTON_GROWTH = (
    (5, 8, 12, 20),
    (10, 4, 2, 0.7),
)  # longer steps make the multipliers harder to find

# Working sets
LARGE_PRODUCT = 200_000  # entries from which skipping columns pays for copying them
NARROW_AIM = 0.1  # a certificate that says no costs as much as another decade of narrow steps
EXACT_AGAIN = 1e-2  # fall in the residual after which single precision's error is cleared
FIRST_SHARE = 1 / 16  # of the columns: copying them costs about as much as one whole product
SPARSE_SUPPORT = 0.44  # a denser point leaves too little to skip
NEAR_SUPPORT = (1.4, 1.2, 1.1, 1.04)  # a column joins if a gradient this much larger brings it in
WORKING_SHARE = 0.36  # the share of the columns to fill with such candidates
SHORTEST_NARROW_RUN, LONGEST_NARROW_RUN = 7, 40  # narrow steps between two exact ones
WARM_SUPPORT = 0.03  # a support that changes less than this was already right
JOINED_SUPPORT = 0.15  # once this many have joined, others would too
JOINED_CANDIDATES = (0.45, 0.8)  # but no fewer of the candidates than this, and no more

# The first feasible point
HUGE = 1e20  # an exponential this large has no useful gradient
CENTRED_MAPS = 8  # each costs a least-squares fit
DOMAIN_ATTEMPTS = 24  # pairs of random projections, at shrinking distances
CLEAR_OF_POLE = 1e-9  # a denominator this small beside its terms may have either sign
INWARD_FRACTIONS = (1e-3, 0.1, 0.5)  # of the way from a pole to an interior point
BUDGET_DEPTH = 0.3  # the residual of a Slater point, as a share of the radius
LSQR_STEPS, DIRECT_ENTRIES = 2000, 2e7  # LSQR's limit, and the size up to which a solve is direct
APPROACH_STEPS = 300  # a run that needs more is long enough to want feasible iterates
REWEIGHTINGS = 50  # least-squares fits for a point inside a concave loss
DEPTHS, DEEPER_STEPS = (0.1, 1e-3, 1e-6), 5  # how far inside to aim, in each row's scale
ROUGH_AIM = 1e-3  # the residual for a descent that only prepares a start
PHASE_ONE_BOLDNESS = 1.0  # short steps keep a nonconvex model near its guess
PHASE_ONE_WINDOW, LEVELLED = 8, 0.98  # steps in which the violation must fall below this share
PHASE_ONE_WINDOWS = 15  # the longest descent, in such windows
FIRST_ORDER_ALLOWANCE = 8  # first-order steps for each Newton step
NEXT_FINISH = 0.1  # fall in the violation after which Newton's method is tried again
LONGEST_FINISH = 3.0  # its first correction, in lengths of the point
RESCALINGS, WORTH_RESCALING = 4, 0.5  # a descent that got this far goes on with fresh row scales
PHASE_ONE_GUESSES, TINY = 5, 20  # guesses for a nonconvex model; thrice that up to TINY unknowns
RELAXATION_STEPS = 100  # the relaxation only has to pick a basin
FARTHEST_RELAXATION = 1e3  # in the data's lengths; one that goes further is unbounded
FIRST_PENALTY, EXACT_PENALTIES = 1e-3, 18  # it rises by half each step, to the objective's size
PENALTY_FLOOR = 0.05  # share of the worst violation below which the penalty is quadratic
NEARLY_OUT = 0.03  # share of the first violation at which the side of each hole is settled
QUADRATIC_PENALTIES = (3.0, 30.0)  # rows give way by a third of a long step, and then hardly
PENALTY_STEPS = 15  # for each; enough for Newton's method to settle roughly

# Escapes
CLEAR_GAIN = 1e-7  # share of the objective that an escape must gain
KINK_RADIUS, KINK_PROBES = 1e-7, 3  # just across a kink, in a few random directions
JUMP = 1e-4  # a gradient that changes this much over that radius has met a kink
STEADY = 0.1  # unless it goes on at that rate, to within this share, for this share further
SADDLE_RADIUS, SADDLE_STEPS = 1e-2, 8  # off a saddle, and the steps for its slope to show
FAR_RADIUS = 3.0  # in the data's lengths, which are known to about this factor
LANCZOS_STEPS = 60  # a rough eigenvector picks the basin; a path graph needs this many
RETURNED = 1e-3  # squared share of the radius within which a probe has come back
PROBED_UNKNOWNS, BARELY_MOVED = 500, 3  # larger models are probed only if they took so few steps

# Jumps
AT_LIMIT = 1e-7  # relative slack below which a row or a bound is active, for a conic solver too
MOST_PAIRED = 40  # isolated coordinates up to which pairs are tried by their values
FEWEST_JUMPS, MOST_JUMPS = 4, 20_000  # fewer need no Hessian; with more, a search is quadratic work
MOST_FACETS = 1000  # affine rows up to which edges are found by dense algebra
TABU_TENURE = 5  # least moves before one may be undone; the usual choice for binary quadratics
TABU_PATIENCE, LONGEST_TABU = 5, 2000  # moves with no new best: for each coordinate, and in all

# Restarts
FIRST_HOP = 4  # the starts before this are all fresh, so that the best is worth perturbing
HOP_LAG, LONGEST_LAG = 4, 16  # a hop skips one in four earlier starts, which may still be running
TURN = 200  # iterates after which a start waits until the others have had theirs
FAIR_TRIAL = 25  # iterates before a start may be dropped; most second-order runs are over by then
FORECAST = 4  # gain to come, in gains of the run's latter half; an error like k**-0.3 leaves this
SAME_START = 1e-9  # relative difference below which the earlier of two starts wins

# Unboundedness
HORIZON = 18  # decades of growth that count as no bound: past any double's resolution of the data
MILESTONE = 30.0  # growth after which the rays are tried again
LINGERING = 20  # steps without such growth, far out, after which rounding is the obstacle
NEAR_OVERFLOW = 1e100  # squares of larger numbers soon overflow
RAY_ACCURACY = 1e-7  # relative violation along a ray that is nearly feasible
POLE_DISTANCES, POLE_RATIO = (1e-13, 1e-11, 1e-9), 0.8  # a logarithm gains as much in each gap

# ESQM
ESQM_REFUSALS = 50  # line searches that may fail in a row while the penalty still rises

# Splitting
SPLIT_ENTRIES, SPLIT_UNKNOWNS = (
    2e4,
    2000,
)  # dense data, and unknowns, from which it beats a conic solver
SPLIT_ORDER = 30  # and the order of a semidefinite cone
WITH_LINEARISED_ROWS = 50  # how much larger a model must be if its matrix changes with each step
FEW_AFFINE_ROWS = 30  # up to here Newton's method on the multipliers projects faster
RELAXATION = 1.8  # ADMM converges for any value below two, and faster near it
CHECK_EVERY = 10  # iterations between two looks at the error, which costs about two
INEXACTNESS, ROUGHEST = 0.5, 3e-2  # error allowed, in shares of the decrease and of the objective
STALE_AFTER = 15  # iterations beyond which the first share grows: a fresh linearisation gains more
SPLITTING_TOLERANCE = 0.8  # share of the aim at which to stop; the certificate adds a little
SPLITTING_VIOLATION = 1e-8  # relative distance from C, well within what the judge allows
SPLITTING_PATIENCE = 2000  # iterations in which the error must halve, or as many as so far
DIVERGED = 1e5  # of the lower bound over the data, and of the primal error over the dual: no point
MARGIN_SHARE = 0.4  # of the allowed error, spent on tightening the sets
SPLITTING_DAMPING, MORE_DAMPING = 1e-6, 1e2  # keeps the system definite; its growth if it does not
NEXT_REVIEW = 1.5  # growth of the run between two changes of the penalties, so that they settle
PENALTY_SMOOTHING = 0.5  # go half way to the estimate, on a logarithmic scale
SHARED_MOVE = 1e-3  # share of the mean move that a block at rest is credited with
ERROR_BALANCE = 0.25  # power of the ratio of primal to dual error that corrects the estimate
BALANCE_RANGE, PENALTY_BIAS = 100, 1.5  # the most that ratio counts for; too stiff beats too soft
FAR_OFF = 2  # a penalty that twice moves one way by this factor is reviewed again at once
WORTH_REFACTORING, PENALTY_RANGE = 1.5, 1e10  # the least change of a penalty, and the most in all
RECOVERY_STEPS = 100  # of LSQR, back onto the equalities
NARROW_BAND = 32  # up to here a band's dense factor beats a sparse one
FEW_LONG_ROWS = 4  # so few, such as a trace, are cheaper beside a band than inside it
LARGEST_BORDER = 1000  # long lines of a sparse matrix, whose dense block a conic solver factorises
FILLED_BAND = 4  # a band wider than the matrix over this fills in, so dense factors are faster
LARGEST_ENVELOPE = 2e7  # unknowns times bandwidth that is factorised: a 256 x 256 image
ANDERSON_MEMORY, ANDERSON_RIDGE = 8, 1e-8  # iterates that are mixed; keeps the mix well posed
ANDERSON_SHARE = 0.3  # of an iteration's cost that mixing may add; it saves about that much
SPECTRAL_COST, SEARCH_COST = 5, 100  # an eigendecomposition over order**3; a level set's entry
SPARSE_FILL, SPARSE_READ = 2.5, 4  # a planar factor's row over sqrt(band); a sparse entry's cost
ITERATION_OVERHEAD, INTERIOR_OVERHEAD, KINK_COST = 1.5e5, 6e5, 300  # in matrix entries read
INTERIOR_COST, INTERIOR_STEPS, INTERIOR_PATIENCE = 15, 60, 6  # iterations: usual, most, and idle
INTERIOR_REGULARISATION = 1e-9  # bounds the condition number; later steps undo its bias
TO_BOUNDARY = 0.995  # share of the way to a bound that one step goes
POLISHING_AFTER = 0.5  # share of polishing's cost that ADMM gets first
NEXT_POLISHING_DELAY = 4  # and so much longer after each that failed
LAST_POLISHING = 30  # one that costs this many times ADMM's work is still tried before giving up
MOST_BLOCKS = 12  # more functions are joined by kind, or Python's overhead would dominate
EXPANSION, SMALL_EXPANSION = (
    4,
    1e5,
)  # growth of a product that is written out; entries that are free
FULLNESS = 10  # dense algebra is this much faster for each entry
CHEAP_POLISHING = 300  # polishing that costs fewer iterations opens the next subproblem too
POLISHING_START = 1e-2  # relative gap from which polishing starts; nearer, it would jam
POLISHING_TOLERANCE, POLISHING_ACCURACY = (
    1e-6,
    1e-3,
)  # it goes this much further, to expose the zeros
POLISHING_ROUNDS = 12  # each may double the working set
SPARE_SHARE, FEWEST_JOINING = 0.3, 10  # doubtful unknowns that join the working set
