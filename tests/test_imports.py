"""The direction of imports between the package's layers."""

import ast
from pathlib import Path

import pytest

import dkmeans

ROOT = Path(dkmeans.__file__).parent
LAYERS = ("cli", "plot", "analysis", "estimators", "model", "algorithms", "engine", "io", "kernels")
EVERYONES = ("errors", "_version", "__version__")
FORMATS_AND_DASK = {"dask", "distributed", "fsspec", "pandas", "pyarrow", "sklearn", "xarray", "zarr"}


def imports(layer):
    """Every (file, imported name), also those within functions."""
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = tuple(f"dkmeans.{name}." for name in (*LAYERS[LAYERS.index(layer) :], *EVERYONES))
    own = [(file, name) for file, name in imports(layer) if name.split(".")[0] == "dkmeans"]
    assert [(file, name) for file, name in own if not f"{name}.".startswith(allowed)] == []


@pytest.mark.parametrize("layer", ["algorithms", "kernels"])
def test_arithmetic_knows_neither_dask_nor_formats(layer):
    names = {name for _, name in imports(layer)}
    assert {
        name for name in names if name.split(".")[0] in FORMATS_AND_DASK or "dkmeans.io." in name
    } == set()


def test_every_public_name_loads():
    assert [name for name in dkmeans.__all__ if not hasattr(dkmeans, name)] == []
