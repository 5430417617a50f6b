"""Fits whose fingerprints hold the method version still. If one must change, raise METHOD_VERSION."""

import gc
import json

import numpy as np
from scipy.sparse import csr_array

from dkmeans import DivisiveClustering, KMeans, MiniBatchKMeans, Prepare
from tests.samples import fixed_mixture, fixed_sparse, whole_numbers

X, WIDE = fixed_mixture(900, 5), fixed_mixture(240, 70)
MANY = fixed_mixture(700, 67)
WEIGHTS = whole_numbers(len(X), 4, 50) / 7
GAPS = np.where(whole_numbers(X.shape, 5, 40) == 0, np.nan, X)
TALL = np.vstack([X + at / 9 for at in range(20)])
TALLER = np.vstack([MANY[:, at % 50 :][:, :16] * (1 + at / 97) for at in range(96)])
LUMPY = np.vstack([TALL, np.repeat(X[:3], 4000, axis=0)])
INITS = "var-part pca-part otsu-var-part otsu-pca-part maximin first forgy macqueen k-means++ k-means||"

# Two iterations, so that the start still shows in the result.
FITS = {init: (KMeans(9, init=init, max_iter=2, random_state=3), X, None) for init in INITS.split()} | {
    "converged": (KMeans(9), X, None),
    "minmax": (KMeans(9, scale="minmax"), X, None),
    "zscore": (KMeans(9, scale="zscore"), X, WEIGHTS),
    "weights": (KMeans(9, max_iter=2), X, WEIGHTS),
    "weighted draws": (KMeans(9, init="k-means++", n_init=3, max_iter=2), X, WEIGHTS),
    "cosine": (KMeans(9, metric="cosine"), X, None),
    "filled": (KMeans(9, missing="mean"), GAPS, None),
    "thorough": (KMeans(20, refine="thorough"), fixed_mixture(1500, 5), None),
    "thorough cosine": (KMeans(20, metric="cosine", refine="thorough"), X, WEIGHTS),
    "batches": (MiniBatchKMeans(9, max_iter=2), TALL, None),
    "batches of codes": (
        MiniBatchKMeans(245, max_iter=3),
        np.vstack([np.tile(WIDE, 2) * (1 + at / 7) for at in range(9)]),
        None,
    ),
    "balanced": (KMeans(9, init="first", max_iter=3, balance=0.02), X, WEIGHTS),
    "balanced batches": (MiniBatchKMeans(17, max_iter=2, balance=0.005), TALL, None),
    "tree": (DivisiveClustering(9), X, None),
    "wide": (KMeans(40, max_iter=2), WIDE, None),
    "wide tree": (DivisiveClustering(40, split="pca-part"), WIDE, None),
    "float32": (KMeans(9), X.astype(np.float32), None),
    "refined": (KMeans(9, refine=True), X, WEIGHTS),
    "sample": (KMeans(9, sample_size=200, max_iter=2), X, None),
    "groups": (KMeans(130, init="first"), MANY, None),
    "codes": (KMeans(250, init="first"), MANY, None),
    "float32 codes": (KMeans(250, init="first"), MANY.astype(np.float32), None),
    "refined codes": (KMeans(250, init="first", refine=True, max_iter=1), MANY[:300], None),
    "sparse": (KMeans(12, metric="cosine"), csr_array(fixed_sparse(900, 4200, 9)), WEIGHTS),
    "sparse batches": (MiniBatchKMeans(40, max_iter=2), csr_array(fixed_sparse(4000, 1030, 90)), None),
    # Above 8,192 centres, a row of a mini-batch scores only the groups of centres that are near it.
    "batches by groups of values": (MiniBatchKMeans(8200, init="first", max_iter=2), TALLER[:, :3], None),
    "batches by groups of codes": (MiniBatchKMeans(8200, init="first", max_iter=2), TALLER, None),
    "8,200 centres": (KMeans(8200, init="first", max_iter=2), TALLER[:20_000], None),
    "trades unasked": (KMeans(9, balance=0.05), X[:400], None),
    "trades": (KMeans(5, init="first", balance=0.05, refine=True), X, WEIGHTS),
    "thorough trades": (KMeans(10, init="first", balance=0.01, refine="thorough"), X[:300], None),
    "too few rows for batches": (MiniBatchKMeans(9), X, None),
    "too few rows for a sample": (MiniBatchKMeans(245), np.tile(MANY, 2), None),
    "too many copies for batches": (MiniBatchKMeans(9), LUMPY, None),
    "too few non-zeros for batches": (MiniBatchKMeans(40), csr_array(fixed_sparse(2000, 1030, 9)), None),
    "too few rows for balanced batches": (MiniBatchKMeans(9, balance=0.05), X, None),
    "components": (KMeans(9, prepare=Prepare(scale="zscore", components=0.9)), X, WEIGHTS),
    "components by passes": (KMeans(5, prepare=Prepare(components=9)), fixed_mixture(60, 2100), None),
    "sparse components": (
        KMeans(5, prepare=Prepare(components=9)),
        csr_array(fixed_sparse(900, 4200, 9)),
        WEIGHTS,
    ),
}

# The fingerprint, the SSE and the tree's last threshold.
EXPECTED = {
    "var-part": ["5fc1ffabf8b97bef", 1508.7229138148618, 0.031568877551020405],
    "pca-part": ["c6fedb85cad2c2d0", 1429.0114231486173, 1.912721203858124],
    "otsu-var-part": ["39f398f35ffec221", 1441.100230439985, -0.8484598214285717],
    "otsu-pca-part": ["433589d04cebaa16", 1431.8304249237854, -1.1624345206452593],
    "maximin": ["a3719e6335619088", 1435.465967163479],
    "first": ["c2c3925673ddc6ad", 1548.3442657182784],
    "forgy": ["2080b4e683829fe3", 1664.121503087712],
    "macqueen": ["33d9508872f86fbc", 1889.7456050691767],
    "k-means++": ["083514bef41aa5d7", 1540.6725615539326],
    "k-means||": ["3c124bb3168021c9", 1438.3533906000969],
    "converged": ["ebff9d7564aad750", 1414.9291989587703, -1.1624345206452593],
    "minmax": ["4c041f24d9a2e350", 42.224186675263496, 0.054582308241595656],
    "zscore": ["d63c9931688c8074", 3083.5305754006063, 0.6408309697203627],
    "weights": ["eb99931c7579d326", 5101.518554642625, 0.45890726369906354],
    "weighted draws": ["064aa0a9cdec9734", 5181.153429390627],
    "cosine": ["6700776c2ae5e307", 161.03705367128887, 0.02900188151336302],
    "filled": ["5ff2d6b913d74318", 1465.7066716906504, -0.46323114923200526],
    "thorough": ["f7d2c7f71bfebe5d", 1805.6071365925782, -0.6079646668113192],
    "thorough cosine": ["fb5389b9984e938a", 385.2129315832661, 0.07039860226590564],
    "batches": ["8353775db208ac24", 44492.66673727617],
    "batches of codes": ["cbdf13b572c94e23", 70751.72790357852],
    "balanced": ["75be53f7143339ff", 6165.109173037663],
    "balanced batches": ["f344cc7132482290", 33339.68295934348],
    "tree": ["78e6f6bc76b6caa7", 1604.3210413749093, -1.1624345206452593],
    "wide": ["967461c668a7c34a", 4342.4184715654355, -2.8471888293443284],
    "wide tree": ["71085a4c47b58fdf", 4398.676058910754, -0.9023116378677408],
    "float32": ["eb87c46e07467b77", 1414.9291967263819, -1.162434367307478],
    "refined": ["0844fcfd4258fccf", 5006.216177122457, 0.45890726369906354],
    "sample": ["136aee5963e8e710", 1434.7492445480166],
    "groups": ["3efda8ff049add5b", 11640.532712082912],
    "codes": ["eaa970a44de5e330", 8623.380378329919],
    "float32 codes": ["e51e9c28a308959b", 8623.3803799592],
    "refined codes": ["2ffc3bf2ed781bbc", 792.0677891156463],
    "sparse": ["9278f802460623e6", 4982.906450457105, 0.19804213140900762],
    "sparse batches": ["9180a3cb0eaf5c95", 487556.90886638843],
    "batches by groups of values": ["0d6f8cb73c5f2c2b", 5456.173400086592],
    "batches by groups of codes": ["9ef0871d6b9ff829", 533800.037425957],
    "8,200 centres": ["1a46a2d739555622", 69033.32882389422],
    "trades unasked": ["1942707572d8ae15", 705.2395640179159, -0.03329299759066351],
    "trades": ["926d4a0f6694b61f", 8961.5479833442],
    "thorough trades": ["0c9b9712dcaaa0fc", 530.479289659864],
    "too few rows for batches": ["f9a651969cd671fe", 1413.6534402324435],
    "too few rows for a sample": ["9cc604dd6bf40cfd", 16702.21263952381],
    "too many copies for batches": ["87e40b189dedb930", 55152.59869998685],
    "too few non-zeros for batches": ["25dccce395d520c6", 28270.772399587877],
    "too few rows for balanced batches": ["cec829edbd3e5c21", 1644.229795911396],
    "components": ["fd6c35bab2e6f4da", 2416.8770960664306, -0.44731097340912224],
    "components by passes": ["76437e9b6ff48c1f", 49683.494775158724, -45.73551806210315],
    "sparse components": ["12861f86a5bb8b19", 2089.115248820045, -0.8387464563193853],
}


def outcome(name):
    model, x, weights = FITS[name]
    model.fit(x, sample_weight=weights)
    cuts = [] if model.tree_ is None else [split.threshold for split in model.tree_.splits]
    return [model.fingerprint_, model.inertia_, *cuts[-1:]]


if __name__ == "__main__":
    gc.set_threshold(100_000)  # as `dkmeans compile` does
    print(json.dumps({name: outcome(name) for name in FITS}))
