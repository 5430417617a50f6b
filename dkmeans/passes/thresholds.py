"""The numbers that passes need and that change results. Their values are in `algorithms/thresholds.py`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """The constants of the passes. The survey gets them, and every pass has them in its `Facts`."""

    # The kind of rows
    few_columns: int  # rows of at most so many are never "mostly zeros"
    mostly_zeros: int  # wider ones are, if at most one value in so many is not zero

    # The tree
    gram_columns: int  # with more, a node that has few rows gets its axis from their Gram matrix

    # Dividing rows into mini-batches
    non_zeros_per_step: int  # the least that a batch of mostly zeros has, for each column
    n_slots: int  # into which rows are hashed; a power of two of at most 2^16
    n_least_hashes: int  # that are kept to estimate the number of distinct rows
    n_buckets: int  # whose weights tell how evenly batches would fill; a power of two

    # Scoring centres in a mini-batch
    most_scored: int  # with more than twice as many centres, a row scores about this many
    group_size: int  # of the groups of centres among which it then chooses
    n_first_groupings: int  # steps of k-means that make those groups; later, each batch takes one more
    coded_columns: range  # the widths at which one-byte codes are used
    fewest_coded_values: int  # and the least K x columns
    n_probed: int  # the most centres whose distances from their neighbours are looked at
    blur: float  # codes blur a squared distance below this share of the points' squared norms
    blurred_one_in: int  # codes are used if at most one probed centre in so many is blurred

    # Hartigan's moves
    n_gathered: Callable[[int], int]  # by K: the rows that a thorough search holds
    most_sweeps: int  # over those rows
    patience: int  # a trial is given up if so many more sweeps like its last would not make it the best

    # Balance
    border_shape: Callable[[int, int], tuple[int, int]]  # by K and rows: rows to plan on, and their centres
    n_strangers: int  # of those centres, so many are picked by the row's hash and not for being near
