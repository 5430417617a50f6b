"""Every threshold, size and count that changes a result or chooses between methods, each with its reason.

None may follow the machine, the memory limit or the format of the rows: that would break the promise of the
same bits. To change one is to change released results, which `tests/released` and `tests/stored_fits.py` pin.

Not here are the coefficients within a formula, which its own comments explain, and the number formats of the
kernels, which are part of the arithmetic.
"""

from __future__ import annotations

from dkmeans.passes.thresholds import Thresholds

# What "auto" means

MOST_PCA_COLUMNS = 4096  # a covariance of so many takes 134 MB; wider rows are split along their columns
N_BLIND_STARTS = 10  # as in scikit-learn, for the random starts that pay no heed to distances

# What prepare="auto" means. A model stores what it chose, so these may change

AUTO_CLIP = 0.01  # so that at least this share of the rows is as far out as any is
FEW_LEVELS = 24  # as of months, hours or carriers; with more, two rows nearly always differ in the column
MOST_AUTO_LEVELS = 1000  # that are counted before a text is taken for an id
N_DISTINCT = 512  # values of a column, picked by hash, that show whether its numbers repeat
EXPECTED_REPEATS = 8  # if chance would give so many among those, having none marks an id
HUGE_ID = 10**6  # amounts this large are seldom evenly spread, as drawn ids are
LONG_TAIL = 3  # times the length of the other tail; a log-normal has that from a sigma of 0.5 on

# Categories

MOST_LEVELS = 50_000  # that are counted, each in memory. Postal codes have fewer, and most ids more
RARE_ONE_IN = 1000  # a level with less of the weight could not shape a cluster, so it gets no column
MOST_LEVEL_COLUMNS = 100  # of one category, as each makes every row wider

# Principal components

MOST_COVARIANCE_COLUMNS = 2048  # with more, a few passes that multiply some vectors cost less than its one
FIRST_COMPONENTS = 22  # that are sought for a share of the variance; fewer would take as many passes
# The share by which the components' variances may fall short of the exact ones. It is larger where a step of
# the search is a pass, and larger still where that goes over more values than these, and so takes long.
COVARIANCE_TOL, QUICK_PASS_TOL, PASS_TOL = 1e-10, 1e-6, 4e-4
QUICK_PASS_VALUES = 1 << 21

# Lloyd's iterations

SAME_DIRECTION = 2.0**-80  # unit rows as close as this, squared, differ by rounding alone

# k-means||

PARALLEL_ROUNDS = 5  # each draws 2 K rows, as Bahmani and others recommend
CANDIDATE_ITERATIONS, CANDIDATE_TOL = 30, 1e-4  # the k-means of those rows is only a start, so it is rough

# Samples

# One row in this many is taken for being heavy, and as many for being far out; but at least one of either
# kind for each cluster that the sample is drawn for.
CERTAIN_SHARE = 50
BUCKET_BITS = 8, 16  # the least and the most; within those, four buckets for each row that may be heavy
ROUGH_CLUSTERS = 16  # for a sample of mini-batches: enough to tell the far rows, in a pass that stays cheap

# Refinement

BREADTH = 5  # the centres that a round of splitting and merging adds and drops at first, as in Fritzke's
# Ends the iterations within a round or a trade, which need only rank solutions. A round of splitting and
# merging that gains a smaller share is kept, but the next one is narrower.
LOOSE_TOL = 1e-4
SWAP_ROUNDS = 10  # of a thorough search, after one without swaps; each runs Lloyd's iterations on all rows
MOST_SWAPS = 24  # in a round, which otherwise tries two for each centre; each costs a k-means of the sample
LEAST_SWAP_GAIN = 1e-6  # a swap that gains a smaller share has led back to where it began

# A fit that starts from a model

MOST_RELABELLED = 0.12  # of the rows; once more have a new label, iterations go on only while they gain...
SMALL_GAIN = 2e-3  # ...more than this share of the SSE. All later ones together seldom gain over 1%
WATCHED_ROWS = 4096  # on which labels are compared, which tells their share with a standard error of 0.5%

# Updates, and the clusters that they add

LEAST_MEAN_LENGTH = 1 / 64  # of unit rows; only centres that are not their clusters' means give less
ADDING_ROUNDS = 8  # each sees what the last has left, so that two centres seldom go to one new group of rows
ADDING_ITERATIONS = 2  # in a round, in which a centre draws its group's rows out of all the clusters around
SPARE_CANDIDATES = 8  # clusters that are cut, beside two for each centre: the worst may not gain most

# Mini-batches

ROWS_PER_CENTER = 8  # in a batch, as far as the number of batches allows; fewer make a step mostly noise
FEWEST_BATCHES = 4  # in an epoch; with fewer, a row pulls on its own centre much as in Lloyd's iterations
MOST_BATCHES = 64  # each step moves every centre, and on a cluster is a round trip
FIRST_RATE = 0.9  # the share of its past that a centre forgets in the first step, when the start is poor
LAST_RATE_BY_EPOCH = 1.5  # over the number of batches: in the end a centre remembers most of an epoch
LEAST_FACTOR = 0.25  # of a young centre's distances, or it would take all the rows around it
RELOCATE_EVERY = 3  # steps; a centre that has moved needs a few batches before it can be judged
# A cluster is judged once it has been seen for this share of its memory, or for the lesser share if both its
# sides have that weight. Before that, its loss and its gain are mostly noise.
WELL_SEEN, PARTLY_SEEN, LEAST_SIDE = 0.7, 0.32, 0.25
RELOCATED_ONE_IN = 16  # at most one centre in so many moves at once, as the gains are reckoned one by one

# The start of mini-batches, and whether they pay

SAMPLE_PCA_COLUMNS = 1024  # in wider rows, the sample's principal axes would cost more than the epochs
CHEAP_COLUMNS, CHEAP_VALUES = 32, 1 << 15  # below either (columns, K x columns), a sample's k-means is cheap
CHEAP_SAMPLE_ROWS, CHEAP_SAMPLE_VALUES = 1 << 14, 1 << 20  # to stay in the CPU's cache; a batch if larger
SAMPLE_ITERATIONS, SAMPLE_TOL = 30, 1e-5  # the epochs that follow finish the work
MOST_REFINED = 256  # clusters; refinement moves a few centres a round, so it takes long with more
SEEDING_SPARE_ROWS = 256  # beside 2 K, in the sample from which centres are only picked
# Copies share a batch. Batches differ too much for a cheap start if they fill only as evenly as they would
# with fewer equal rows than both so many for each centre, and one in so many of the distinct rows.
LUMPY_ROWS_PER_CENTER, LUMPY_SHARE = 64, 4

# Balance

ROUGH_BALANCE = 0.02  # of the mean weight: how far beyond their limits clusters may be while centres move
TOL_AFTER_BATCHES = 1e-3  # of the iterations that follow mini-batches, which have done most of the moving
MOST_SPREADS = 8  # rounds of moving light clusters' centres; each can halve the heaviest cluster
# A centre moves if its cluster and the one that it would halve weigh less and more than these multiples of
# the mean, and differ by that factor. Halves are then nearer to the mean than the two were.
LIGHT, HEAVY, HEAVY_OVER_LIGHT = 0.8, 1.3, 2.2
# Rounds of planning and trying prices for one set of centres, in all and since the best one. They need an
# end, as equal rows can make the limits impossible to meet.
MOST_PRICE_ROUNDS, MOST_STALLS = 100, 6
MOST_REPAIRS = 32  # plans in one round, each aimed anew because the last divided a row between clusters
SPARE_ONE_IN = 250  # of the mean weight; a plan is a little off, so it aims up to half of that inside
QUICK_TRADE_WORK = 1 << 15  # rows x K (at least 8); up to here trades take a moment, so they are made unasked
TRADES_PER_CENTER, MOST_TRADES = 3, 24  # each trade runs balanced iterations until they gain little
THOROUGH_TRADES = 4  # times as many

# The repair of mini-batches that leave far rows without a centre

# A row is far at this many times the mean squared distance, which no ordinary cluster's rows reach. With
# fewer rows a cluster it is their number, as K rows that held all the SSE would be no farther than that.
FAR_ERROR = 64
ABSURD_SSE = 1.4  # times that of the repair; short of that, a fit is only in a poorer optimum, and stays
ABSURD_SSE_OF_PLAIN_START = 10.0  # without a tree, a few epochs may well end at several times the best SSE
FAR_GAIN = 1.1  # a round that promises less is not worth its iterations
FAR_ROUNDS = 8  # each serves the rows that hold most of the SSE, which may hide nearer ones
FAR_ITERATIONS = 5  # in a round; most centres are where the epochs left them, or between two such

# The repair of balanced clusters that miss their limits

# A repair that still misses the limits is kept only if the clusters were typically this share of the mean
# weight beyond them, and are now so many times nearer. A slight miss is not worth other bits.
ABSURD_MISS, NEARER = 0.05, 8
NARROWEST_LIMITS = 1 / 16  # of the mean row's weight; only chance could meet narrower ones
# The rounds in all, and in a row that leave more than this share of the miss. Heavy rows take some luck.
PANEL_ROUNDS, MOST_PANEL_STALLS, STALLED_MISS = 32, 7, 0.9
FIRST_PANEL_ROWS = 16  # for each cluster, after an absurd miss: prices that must go far do so on few rows
MOST_QUESTIONS = 40  # passes in which a panel's rows learn of other centres; only a guard
COSTLY_ROOM = 1.1  # times the SSE; aiming inside the limits costs far less, unless groups lie far apart
NUDGE_SWEEPS = 256  # enough for an excess to wander to a cluster with room
MOST_NUDGES = 4  # searches in a round, each made again because the last overlooked a distant centre
SHAKE = 1 / 8  # of a typical row's distance from its centre; it adds about 1% to that cluster's SSE


def _n_gathered(n_clusters: int) -> int:
    """Return how many rows a thorough search holds.

    A thorough search needs some rows of every cluster, yet few enough to cluster hundreds of times.
    """
    return 1024 + 4 * n_clusters


def _border_shape(n_clusters: int, n_rows: int) -> tuple[int, int]:
    """Return how many rows a plan of prices is made on, and how many centres each of them knows.

    It takes 8,192 rows and 16 to 96 more for each cluster, and its time grows with rows x centres known.
    """
    size = 8192 + min(max(n_rows // 16, 16 * n_clusters), 96 * n_clusters)
    return size, n_clusters if n_clusters <= 12 else min(n_clusters, max(8, (1 << 17) // n_rows))


# What the passes are handed. `Thresholds` says what each one is.
FOR_PASSES = Thresholds(
    few_columns=1024,  # narrow rows gain nothing from skipping zeros, so theirs are not even counted
    mostly_zeros=8,  # from here on, a product over the non-zeros is quicker than a dense one
    gram_columns=32,  # in narrower rows a covariance is cheap for any node
    non_zeros_per_step=64,  # a step moves every centre in every column, which fewer would not pay for
    n_slots=1024,  # so that even the most batches are of nearly equal size
    n_least_hashes=4096,  # the number of distinct rows follows from them with a standard error of 1.6%
    n_buckets=1024,  # as many as there are slots, whose evenness they stand for
    most_scored=4096,  # a row's best two centres are nearly always among so many of the nearest
    group_size=128,  # large enough that scoring the groups' means costs little beside that
    n_first_groupings=4,  # they start from every 128th centre, which is no grouping yet
    coded_columns=range(16, 2**17),  # fewer gain nothing from codes, and more could overflow their products
    fewest_coded_values=4096,  # with fewer in all centres, coding a row costs more than it saves
    n_probed=255,  # enough for a median, and quick
    blur=1 / 256,  # squared, so 1/16 of a point's norm; codes err by about 1% of that norm
    blurred_one_in=20,  # a few centres that codes confuse are mended by the last, exact pass
    n_gathered=_n_gathered,
    most_sweeps=100,  # only a guard: moves end long before
    patience=8,  # the gains of sweeps fall quickly
    border_shape=_border_shape,
    n_strangers=2,  # or a plan would not see that a distant centre is about to take a group of clusters' rows
)
