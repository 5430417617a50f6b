"""The method in plain NumPy, as an oracle. It shares no code with the package."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

DIVISIVE = ("var-part", "pca-part", "otsu-var-part", "otsu-pca-part")


@dataclass
class Result:
    centers: np.ndarray
    labels: np.ndarray
    inertia: float
    history: list


def kmeans(x, k, init="otsu-pca-part", w=None, *, cosine=False, n_bins=256, max_iter=100, tol=1e-6):
    w = np.ones(len(x)) if w is None else w
    x = unit(x) if cosine else x
    if not isinstance(init, str):
        start = init
    elif init == "first":
        start = x[:k]
    elif init == "maximin":
        start = maximin(x, k, w)
    else:
        start = means(x, divide(x, k, init, w, n_bins), w)
    return lloyd(x, unit(start) if cosine else start, w, cosine, max_iter, tol)


def scaled(x, scale, w=None):
    if scale is None:
        return x
    if scale == "minmax":
        shift, divisor = x.min(axis=0), np.ptp(x, axis=0)
    else:
        shift = np.average(x, axis=0, weights=w)
        divisor = np.sqrt(np.average((x - shift) ** 2, axis=0, weights=w))
    return (x - shift) / np.where(np.ptp(x, axis=0) > 0, divisor, 1)


def unit(x):
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def squared_distances(x, centers):
    """Added column by column, which defines the nearest centre."""
    total = np.zeros((len(x), len(centers)))
    for column, of_centers in zip(x.T.astype(np.float64), centers.T, strict=True):
        total += (column[:, None] - of_centers) ** 2
    return total


def nearest(x, centers):
    distances = squared_distances(x, centers)
    return distances.argmin(axis=1), distances.min(axis=1)


def means(x, labels, w):
    return np.array([np.average(x[labels == c], 0, w[labels == c]) for c in range(labels.max() + 1)])


def column_errors(x, w):
    return w @ (x - np.average(x, 0, w)) ** 2


def divide(x, k, method, w=None, n_bins=256):
    """The labels of the tree's leaves."""
    w = np.ones(len(x)) if w is None else w
    labels = np.zeros(len(x), int)
    for new in range(1, k):
        members = [np.flatnonzero(labels == c) for c in range(new)]
        errors = [column_errors(x[m], w[m]).sum() if np.ptp(x[m], axis=0).any() else -1 for m in members]
        if max(errors) < 0:
            break
        rows = members[np.argmax(errors)]
        if "pca" in method:
            y = x[rows] @ principal_axis(x[rows], w[rows])
        else:
            y = x[rows, column_errors(x[rows], w[rows]).argmax()]
        if "otsu" in method:
            bins = np.minimum(np.floor(n_bins * (y - y.min()) / np.ptp(y)), n_bins - 1).astype(int)
            right = bins > otsu(np.bincount(bins, w[rows], n_bins))
        else:
            right = y > np.average(y, weights=w[rows])
        labels[rows[right]] = new
    return labels


def principal_axis(x, w):
    centered = x - np.average(x, 0, w)
    axis = np.linalg.eigh(centered.T * w @ centered)[1][:, -1]
    return axis * np.sign(axis[np.abs(axis).argmax()])


def otsu(histogram):
    """The last bin that goes left, by exact arithmetic."""
    weights = [Fraction(weight) for weight in histogram.tolist()]
    total, whole = sum(weights), sum(t * weight for t, weight in enumerate(weights))
    best, p, mu = (-1, None), 0, 0
    for t, weight in enumerate(weights):
        p, mu = p + weight / total, mu + t * weight / total
        if weight and p < 1 and (criterion := (whole / total * p - mu) ** 2 / (p * (1 - p))) > best[0]:
            best = criterion, t
    return best[1]


def farthest_first(x, distances):
    """The distinct rows that are on no centre. Ties go to the lexicographically smaller row."""
    order = np.lexsort((*x.T[::-1], -distances))
    return list(dict.fromkeys(tuple(x[i]) for i in order if distances[i] > 0))


def maximin(x, k, w):
    centers = [np.average(x, 0, w)]
    while len(centers) < k:
        centers.append(farthest_first(x, nearest(x, np.array(centers))[1])[0])
    return np.array(centers)


def lloyd(x, start, w, cosine, max_iter, tol):
    centers, history = np.array(start, np.float64), []
    while len(history) < max_iter:
        labels, distances = nearest(x, centers)
        history.append(w @ distances)
        empty = np.setdiff1d(range(len(centers)), labels)
        for c in np.unique(labels):
            mean = np.average(x[labels == c], 0, w[labels == c])
            if not cosine or mean.any():
                centers[c] = unit(mean[None])[0] if cosine else mean
        if len(empty):
            centers[empty] = farthest_first(x, distances)[: len(empty)]
        elif len(history) > 1 and history[-2] - history[-1] <= tol * history[-1]:
            break
    labels, distances = nearest(x, centers)
    return Result(centers, labels, w @ distances, history)


def fractions(values):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(values, np.float64).astype(object))


def exact_means(x, labels, w=None):
    """Each cluster's true mean, rounded once."""
    x, w = fractions(x), fractions(np.ones(len(x)) if w is None else w)
    members = [labels == c for c in range(labels.max() + 1)]
    return np.array([w[m] @ x[m] / w[m].sum() for m in members]).astype(np.float64)


def exact_sse(x, centers, labels, w=None):
    squares = ((fractions(x) - fractions(centers)[labels]) ** 2).sum(axis=1)
    return float(squares.sum() if w is None else fractions(w) @ squares)
