"""The thresholds of warm-up's decisions, each with its reason. A gain is the log of a ratio."""

# What a call is for. Warm-up cannot read num_draws: an extended run must repeat the draws of a
# longer one. So it weighs its own work against that of the default call's draws.
DRAWS_TO_COME = 16_000

# Windows.
MIN_CHAINS = 16  # the fits pool chains and hold a quarter out, so fewer are topped up
STEPS_WITH_HMC, STEPS_WITHOUT_HMC = 800, 5000  # of a chain in all of warm-up, as a rule
TRIALS_SHARE, SETTLING_SHARE = 0.36, 1 / 12  # of those steps, and of the rest
# Relative lengths. Short ones come first, since each refit may gain orders of magnitude.
WINDOWS = 10, 10, 10, 10, 12, 14, 18, 24, 34, 50, 80, 140
ADAPTIVE_WINDOWS = 0, 7, 8, 10, 11  # the places of those that an adaptive schedule keeps
SHORTEST_WINDOW = 6  # steps, in which a chain must at least move
MOST_WINDOWS = 24
MOST_EARLY_WINDOWS = 8  # that gain nothing; together they are as long as one late one
MOST_DRAWS = 2048  # that a fit uses; its noise is then well under `FLAT` in most dimensions
MOST_DIFFERENCED = 256  # the same, where each score takes 2 d evaluations
LARGE_GAIN = 0.4  # a gain that shows the projection, and not the number of draws, to be the limit
HIDDEN_GAIN = 0.1  # of all that is left to gain, which twice the draws bring as a rule
IDLE_SHARE = 0.25  # of the call, which may go to fits and windows that gain less than they cost
WALLED = 0.02  # of the evaluations find no density, which overflow far out does not explain

# Comparing projections.
NOISE = 0.05  # in a gain, as held-out draws measure it
FLAT = 0.005  # a roughness at which 95 % of uniform tries succeed
ROUGH = 1.0  # one that shows that the layers have missed the target's shape
VERY_ROUGH = 20.0  # one at which only HMC moves, so that curvature counts for more than likelihood
ENOUGH_DRAWS = 800  # behind a flat fit, for it to have seen the outer 1 % that no window can judge
PATIENCE = 3  # times a change's price is spent between its tries; three may wait at once
ESCAPE = 4.0  # nats above the median, from where a chain diffuses down and no longer waits
LARGEST_LOSS = 50.0  # nats, so that one stray draw cannot outvote the rest

# Exploring.
SLICE_WINDOWS = 2  # in which a refit gains orders of magnitude, whatever the kernel
EASY_SLICE = 2.5  # evaluations a slice step, with which it moves as far as a trajectory does
MOST_REPEATS = 2  # of a slice step, for one trajectory; more cost more than HMC does
LEAPFROG_STEPS = 32, 64  # at most, early and late; fits to the scores ask little of mixing
# Effective draws a step of HMC, as a window flatters them. Under it the chains are apart, as in
# separate modes. Latent fields, which are only slow, show twice as many or more.
STUCK = 0.005

# Stragglers.
GRACE_WINDOWS = 4  # before any is moved; until then one may be behind for want of a good sphere

# Tuning HMC.
ACCEPTANCE = 0.85  # its mean; a harmonic one would let one trapped chain stop all the others
HARMONIC_ACCEPTANCE = 0.8  # under a trace; about one trajectory in 100 then fails outright
MAX_BEND = 4.0  # at which a leapfrog step becomes unstable
JITTER = 0.2, 0.5  # of a trajectory's length; a long one needs more, or it may end where it began
LEAVING = 0.3  # the share of trajectories that may leave the support before they are shortened
STEP_MARGIN = 0.88  # the step settles on the border between two counts; this takes the safe one

# Choosing a kernel.
TRIAL_STEPS = 8, 100  # the fewest that show an autocorrelation, and the most that repay their work
TRIAL_EVALUATIONS = 16  # in a step, for which a trial has its planned length
FEWEST_EVALUATIONS = 2  # in a step that crosses the sphere, unless it is a uniform try
GOOD_ESS_A_STEP = 0.5  # which a well-tuned kernel reaches on a fair projection
SLICE_ROUGHNESS = 0.25  # up to which the slice sampler wins its trials, where none are run
LOW_ESS_A_STEP = 0.2  # above it, a longer trajectory cannot repay its cost
FAILED = 0.01  # an acceptance probability that marks a place too sharp for the step
STAY = 250  # steps spent in such a place: it takes some ten short ones, which are 1 in 25
REJECTION_COST = 4  # with short trajectories, the least ESS follows this power of the acceptance
WIDTH = 6.0  # of the wide sphere; steps then differ by under 12 % out to twice the median radius
