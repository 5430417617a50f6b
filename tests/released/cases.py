"""What a user can have kept from a release. Only public names are used, and a case never changes."""

import inspect
from contextlib import suppress

import click
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import dkmeans
from dkmeans import DivisiveClustering, KMeans, MiniBatchKMeans
from dkmeans.cli import main
from tests.samples import fixed_mixture, fixed_sparse, whole_numbers

X = fixed_mixture(300, 3, 5)
FRAME = pd.DataFrame(X, columns=["depth", "salt", "heat"])
GAPS = np.where(whole_numbers(X.shape, 5, 40) == 0, np.nan, X)
WEIGHTS = whole_numbers(len(X), 4, 5) / 2
CUBE = xr.DataArray(X.reshape(15, 20, 3), dims=("y", "x", "band"), coords={"x": np.arange(20) * 30.0})
FAR_START = np.vstack([X[:2], [[1e4, 0, 0], [0, 1e4, 0]]])
WIDE = whole_numbers((12, 4100), 6, 2) * np.arange(1.0, 13)[:, None]
TALL = np.vstack([X + at / 9 for at in range(56)])
SPARSE = csr_array(fixed_sparse(120, 40, 4))
MAP = CUBE.assign_coords(y=4e6 - np.arange(15) * 30.0).assign_attrs(crs="EPSG:32633")

# name: (estimator, data, weights)
ESTIMATORS = {
    "default": (lambda: KMeans(4, n_bins=16), X, None),
    "named": (lambda: KMeans(4, n_bins=16, scale="zscore", memory_limit="1GB"), FRAME, WEIGHTS),
    "cosine": (lambda: KMeans(3, n_bins=16, metric="cosine", missing="skip"), GAPS, None),
    "filled": (lambda: KMeans(3, init="k-means++", n_init=2, random_state=7, missing="mean"), GAPS, None),
    "given": (lambda: KMeans(4, init=FAR_START, max_iter=3), X, None),
    "refined": (lambda: KMeans(4, refine=True, sample_size=100), X, None),
    "grid": (lambda: KMeans(3, n_bins=16), dkmeans.open_dataset(CUBE, feature_dim="band"), None),
    "divisive": (lambda: DivisiveClustering(5, split="pca-part", n_bins=16, scale="minmax"), FRAME, None),
    "minibatch": (lambda: MiniBatchKMeans(4, max_iter=2), TALL, None),
    "balanced": (lambda: KMeans(4, n_bins=16, balance=0.05), FRAME, None),
    "thorough": (lambda: KMeans(6, n_bins=16, refine="thorough"), X, None),
    "sparse": (lambda: KMeans(3, n_bins=16, metric="cosine"), SPARSE, None),
}


def fitted(name):
    make, data, weights = ESTIMATORS[name]
    return make().fit(data, sample_weight=weights)


# What else can be pickled.
OBJECTS = {
    "unfitted": lambda: KMeans(3, init="maximin", tol=0.01, progress=False),
    "pipeline": lambda: make_pipeline(FunctionTransformer(np.abs), KMeans(3, n_bins=16)).fit(X),
    "tree": lambda: fitted("divisive").tree_,
    "splits": lambda: fitted("divisive").tree_.splits,
    "sweep": lambda: dkmeans.sweep(X, [2, 3, 5], n_bins=16),
    "study": lambda: dkmeans.compare(X, 3, runs=2, bins=[16]),
    "silhouette": lambda: dkmeans.silhouette(X, fitted("default")),
    "event": lambda: dkmeans.ProgressEvent("lloyd", 7, 0.5, 3, 12.5),
}


def _kmeans(k=4, x=X, weights=None, **settings):
    settings = {"max_iter": 3, "n_bins": 8, **settings}
    return lambda **resources: [KMeans(k, **settings, **resources).fit(x, sample_weight=weights)]


def _minibatch(x=TALL, **settings):
    return lambda **resources: [MiniBatchKMeans(3, max_iter=1, **settings, **resources).fit(x)]


def _sweep(**settings):
    settings = {"max_iter": 3, "n_bins": 8, **settings}
    return lambda **resources: list(dkmeans.sweep(X, [2, 4], **settings, **resources).models.values())


_INITS = "otsu-pca-part otsu-var-part pca-part var-part maximin first forgy macqueen k-means++ k-means||"
CHECKPOINTED = {
    **{init.replace("||", "-parallel"): _kmeans(init=init) for init in _INITS.split()},
    "default": _kmeans(5, max_iter=100),
    "restarts": _kmeans(3, init="k-means++", n_init=3, random_state=5),
    "empty-clusters": _kmeans(init=FAR_START),
    "prepared": _kmeans(x=GAPS, weights=WEIGHTS, missing="skip", scale="zscore", metric="cosine"),
    "refine": _kmeans(3, init="first", max_iter=2, refine=True),
    "sample": _kmeans(3, sample_size=100),
    "refined-sample": _kmeans(2, max_iter=2, sample_size=100, refine=True),
    "sweep": _sweep(),
    "seeded-sweep": _sweep(init="maximin"),
    "refined-sweep": _sweep(max_iter=1, refine=True),
    "divisive": lambda **resources: [DivisiveClustering(6, n_bins=8, **resources).fit(X)],
    "wide": _kmeans(2, x=WIDE),
    "minibatch": _minibatch(init="first"),
    "minibatch-by-lloyd": _minibatch(X, init="first"),
    "balanced-minibatch": _minibatch(init="first", balance=0.05),
    "trades": _kmeans(2, init="first", max_iter=1, balance=0.05, refine=True),
    "thorough": _kmeans(2, init="first", max_iter=1, refine="thorough"),
    "sparse": _kmeans(3, x=SPARSE),
}


def write_outputs(folder):
    table = dkmeans.open_dataset(FRAME.assign(name=[f"cast {i:03}" for i in range(len(X))]), exclude="name")
    model = fitted("named")
    for suffix in ("csv", "parquet", "zarr"):
        model.write_labels(table, folder / f"table.{suffix}", distance=True, keep=["name"])
    model.write_labels(table, folder / "table.npy")
    fitted("grid").write_labels(ESTIMATORS["grid"][1], folder / "grid.zarr")
    fitted("grid").write_labels(dkmeans.open_dataset(MAP, feature_dim="band"), folder / "grid.tif")
    model.write_clusters(table, folder / "clusters", keep=["name"], features=True)
    fit = ["fit", str(folder / "table.parquet"), "-k", "3", "--columns", "label,distance", "--centers"]
    for suffix in ("csv", "npy", "parquet"):
        with suppress(SystemExit):
            main([*fit, str(folder / f"centers.{suffix}")])


def plain(value):
    """As JSON values that differ wherever the bits do."""
    if isinstance(value, pd.DataFrame):
        return plain({"index": value.index.to_list(), **value.to_dict("list")})
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | xr.DataArray | np.generic):
        return plain(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return repr(value) if isinstance(value, float) else value


def tree_facts(tree):
    return plain([tree.centers, tree.counts, tree.sse, tree.rules(), tree.to_frame(), tree.to_linkage()])


def facts(model):
    """Every fitted attribute but the labels and the count of passes."""
    names = "cluster_centers_ inertia_ initial_inertia_ n_clusters_ counts_ weights_ n_skipped_ n_iter_"
    names += " converged_ history_ fingerprint_ n_features_in_ feature_names_in_"
    found = {name: plain(getattr(model, name, None)) for name in names.split()}
    return found | {"tree_": model.tree_ and tree_facts(model.tree_)}


def surface(command):
    """The public names with their arguments and defaults, and the flags of each subcommand of `command`."""
    functions = {name: getattr(dkmeans, name) for name in dkmeans.__all__}
    functions |= {f"plot.{name}": getattr(dkmeans.plot, name) for name in dkmeans.plot.__all__}
    for name, owner in list(functions.items()):
        if isinstance(owner, type):
            members = [member for member in dir(owner) if not member.startswith("_")]
            functions |= {
                f"{name}.{member}": getattr(owner, member) for member in members if _ours(owner, member)
            }
    names = {name: _arguments(function) for name, function in functions.items() if name != "Dataset"}
    flags = {
        name: {
            flag: _default(option) for option in one.params for flag in option.opts + option.secondary_opts
        }
        for name, one in command.commands.items()
    }
    return {"names": names | {"Dataset": []}, "flags": flags}


def _ours(owner, member):
    home = next(base for base in owner.__mro__ if member in vars(base))
    return home.__module__.startswith("dkmeans") and not member.endswith("_request")


def _arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def _default(option):
    return repr(option.default) if isinstance(option, click.Option) and option.show_default else None
