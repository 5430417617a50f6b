"""Hashes of rows, and random numbers that are a function of a seed and a row's number."""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import from_bits, get, put, to_bits, widen

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inner
def mix(z: Any) -> Any:
    """Scramble 64 bits with the output function of SplitMix64."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inner
def uniform(seed: Any, number: int) -> float:
    """Return the random number in (0, 1) that belongs to this seed and row number."""
    bits = mix(mix(seed + GOLDEN) + np.uint64(number + 1) * GOLDEN)
    return (np.float64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def _minus_log(u: float) -> float:
    """Return -log(u) by the series of atanh, as a library's logarithm differs between CPUs."""
    exponent = ((to_bits(u * np.sqrt(2.0)) >> 52) & 0x7FF) - 1023
    mantissa = u * from_bits((1023 - exponent) << 52)
    z = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for term in range(21, 0, -2):
        series = series * (z * z) + 1.0 / term
    return -(exponent * 0.6931471805599453 + 2 * z * series)


@kernel
def uniforms(seed: Any, numbers: Array) -> Array:
    """Return `uniform` for each of these row numbers. The seed is a uint64."""
    out = np.empty(len(numbers))
    for i in range(len(numbers)):
        out[i] = uniform(seed, numbers[i])
    return out


@kernel
def arrival_times(seed: Any, numbers: Array, rates: Array, latest: float, only_first: bool) -> Array:
    """Return an exponential waiting time for each row number, at that row's rate.

    The first m to arrive are a draw without replacement in proportion to rate.

    A time after `latest`, or with `only_first` after an earlier one, may be given as infinity.
    """
    require(len(rates) == len(numbers))
    out = np.full(len(numbers), np.inf)
    for i in range(len(numbers)):
        u = uniform(seed, numbers[i])
        if rates[i] > 0 and 0.99 * (1 - u) / rates[i] <= latest:  # 1 - u <= -log u
            out[i] = _minus_log(u) / rates[i]
            if only_first:
                latest = min(latest, out[i])
    return out


@inner
def _hash_row(x: Array, i: int) -> Any:
    d = x.shape[1]
    state = np.uint64(0)
    for j in range(d):  # no term waits for another, so the loop is vectorised
        state += mix(np.uint64(to_bits(widen(get(x, i * d + j)) + 0.0)) + np.uint64(j + 1) * GOLDEN)
    return mix(state)


@kernel
def hash_rows(x: Array) -> Array:
    """Return a uint64 hash of each row's float64 values, with -0 as 0."""
    out = np.empty(len(x), np.uint64)
    for i in range(len(x)):
        out[i] = _hash_row(x, i)
    return out


@inner
def _bucket(row_hash: Any, buckets: Array, table: int) -> int:
    """Return a row's place in one table of `buckets`, which is (tables, a power of two)."""
    return table * buckets.shape[1] + ((np.int64(row_hash) >> (16 * table)) & (buckets.shape[1] - 1))


@kernel
def add_to_buckets(hashes: Array, amounts: Array, buckets: Array) -> None:
    """Add each row's amount to its bucket in every table. Other bits of the hash choose in each."""
    require(len(hashes) == len(amounts) and buckets.size > 0)
    for table in range(len(buckets)):
        for i in range(len(hashes)):
            at = _bucket(get(hashes, i), buckets, table)
            put(buckets, at, get(buckets, at) + get(amounts, i))


@kernel
def lightest_buckets(hashes: Array, buckets: Array) -> Array:
    """Return, as a float, the least amount in any of each row's buckets."""
    require(buckets.size > 0)
    out = np.empty(len(hashes))
    for i in range(len(hashes)):
        amount = get(buckets, _bucket(get(hashes, i), buckets, 0))
        for table in range(1, len(buckets)):
            amount = min(amount, get(buckets, _bucket(get(hashes, i), buckets, table)))
        put(out, i, amount)
    return out


@kernel
def find_copies(x: Array) -> Array:
    """Return, for each row, the number of the first row that has the same values."""
    size = 2
    while size < 2 * len(x):
        size *= 2
    table, first = np.full(size, -1, np.int64), np.empty(len(x), np.int64)
    for i in range(len(x)):
        at = np.int64(mix(_hash_row(x, i)) & np.uint64(size - 1))
        while table[at] >= 0:
            j = 0
            while j < x.shape[1] and x[i, j] == x[table[at], j]:
                j += 1
            if j == x.shape[1]:
                break
            at = (at + 1) & (size - 1)
        if table[at] < 0:
            table[at] = i
        first[i] = table[at]
    return first


@kernel
def checksum(data: Array, state: Any) -> Any:
    """Return a checksum of an array of bytes, continuing from `state`.

    Any change to one 8-byte word changes it.
    """
    words = data[: len(data) & ~7].view(np.uint64)
    mixed = np.uint64(len(data))
    for i in range(len(words)):
        mixed += mix(words[i] ^ (np.uint64(i) * GOLDEN))
    for i in range(len(data) & ~7, len(data)):
        mixed = mix(mixed + np.uint64(data[i]))
    return mix(state + mixed)
