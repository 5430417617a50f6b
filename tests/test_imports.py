"""The direction of imports between the package's layers."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import dkmeans

ROOT = Path(dkmeans.__file__).parent
LAYERS = ["cli", "plot", "analysis", "estimators", "explain", "algorithms", "passes", "summaries", "engine"]
LAYERS += ["model", "prepare", "io", "kernels"]
EVERYONES = ("arrays", "csr", "dask_internals", "errors", "_floats", "_interrupts", "_version")
ENTRANCES = ("__init__", "__main__", "_old_pickles")
FORMATS_AND_DASK = {"dask", "distributed", "fsspec", "pandas", "pyarrow", "sklearn", "xarray", "zarr"}
MODULES = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imports(module, for_types=True):
    """Every module that one imports, within functions too."""
    nodes = [ast.parse(MODULES[module].read_text(encoding="utf-8"))]
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                known = [name, f"{name}.__init__", f"{node.module}.__init__"]
                yield next((one for one in known if one in MODULES), node.module)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif for_types or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            nodes += ast.iter_child_nodes(node)


def layer_of(module):
    """A library is a layer of its own."""
    return module.split(".")[module.startswith("dkmeans.")]


def used_by(layer):
    own = [module for module in MODULES if layer_of(module) == layer]
    assert own
    return {(module, layer_of(name), name) for module in own for name in imports(module)}


def test_every_module_is_in_a_layer():
    assert set(map(layer_of, MODULES)) == {*LAYERS, *EVERYONES, *ENTRANCES}


@pytest.mark.parametrize("layer", [*LAYERS, *EVERYONES])
def test_imports_point_down(layer):
    above = LAYERS[: LAYERS.index(layer)] if layer in LAYERS else LAYERS
    assert [
        (module, name) for module, home, name in used_by(layer) if home in above and name in MODULES
    ] == []


def test_an_algorithm_imports_passes_and_never_a_kernel_cache_or_budget():
    homes = {home for _, home, name in used_by("algorithms") if name in MODULES}
    assert homes <= {"algorithms", "passes", "summaries", "model", "prepare", "arrays", "csr", "errors"}
    assert not any("data.rows." in path.read_text("utf-8") for path in (ROOT / "algorithms").glob("*.py"))


@pytest.mark.parametrize("layer", ["algorithms", "summaries", "kernels"])
def test_arithmetic_knows_neither_dask_nor_formats(layer):
    found = {name for _, home, name in used_by(layer) if home in FORMATS_AND_DASK or ".io." in name}
    assert found == set()


@pytest.mark.parametrize("layer", ["model", "prepare"])
def test_models_and_preparation_import_no_dask(layer):
    """tests/estimators/test_few_rows.py shows the same for what they import in turn."""
    assert {home for _, home, _ in used_by(layer)} & {"dask", "distributed", "dask_internals"} == set()


def test_there_is_no_import_circle():
    graph = {module: set(imports(module, for_types=False)) for module in MODULES}
    graph["dkmeans.__init__"] = set()  # it loads its names on first use
    assert set(MODULES) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_every_public_name_loads():
    assert [name for name in dkmeans.__all__ if not hasattr(dkmeans, name)] == []


def test_help_loads_no_heavy_library():
    code = "import sys, dkmeans.cli; print(sorted({'dask', 'numba', 'numpy', 'pandas'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
