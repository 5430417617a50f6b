"""The docstrings of the public names: their examples run, and they describe the real arguments."""

import dataclasses
import doctest
import inspect
import re

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

import dkmeans

matplotlib.use("agg")

ESTIMATORS = [dkmeans.KMeans, dkmeans.MiniBatchKMeans, dkmeans.DivisiveClustering]
NAMES = {name: getattr(dkmeans, name) for name in [*dkmeans.__all__, "Recipe", "Split"]}
NAMES |= {f"plot.{name}": getattr(dkmeans.plot, name) for name in dkmeans.plot.__all__}
NAMES = {name: value for name, value in NAMES.items() if callable(value)}
CLASSES = {name: value for name, value in NAMES.items() if inspect.isclass(value)}


def members(kind):
    """Yield the function of each public method and property of a class that dkmeans defines."""
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        function = member.fget if isinstance(member, property) else member
        is_ours = inspect.isfunction(function) and function.__module__.startswith("dkmeans")
        if is_ours and not name.startswith("_"):
            yield function, isinstance(member, property)


# By qualified name, so that what several classes inherit is there once.
MEMBERS = {one.__qualname__: (one, is_property) for k in CLASSES.values() for one, is_property in members(k)}
PROPERTIES = {name: function for name, (function, is_property) in MEMBERS.items() if is_property}
PUBLIC = NAMES | {name: function for name, (function, _) in MEMBERS.items()}
FUNCTIONS = {name: PUBLIC[name] for name in PUBLIC if name not in CLASSES and name not in PROPERTIES}


def each(values):
    return pytest.mark.parametrize("value", values.values(), ids=values)


def docstring(value):
    """Return an object's own docstring, where `inspect.getdoc` would fall back on an inherited one."""
    return inspect.cleandoc(value.__doc__ or "")


def entries(value, section):
    """Return the type of each name that a section of a NumPy-style docstring lists."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring(value), flags=re.MULTILINE)
    text = dict(zip(parts[::2], parts[1::2], strict=True)).get(section, "")
    return {
        name.lstrip("*"): kind
        for name, _, kind in (line.partition(" : ") for line in text.splitlines() if line[:1].strip())
    }


def test_inherited_and_wrapped_members_are_found():
    assert {"Clusterer.transform", "NamedTree.cut", "Dataset.to_dask", "plot.cuts"} <= FUNCTIONS.keys()
    assert {"Clusterer.labels_", "CenterClusterer.offsets_", "NamedTree.sse"} <= PROPERTIES.keys()


@each(PUBLIC)
def test_a_docstring_begins_with_a_summary_of_one_line(value):
    summary, *rest = docstring(value).split("\n")
    assert summary.endswith(".")
    assert rest[:1] == [""]


@each({name: value for name, value in PUBLIC.items() if name not in PROPERTIES or ">>>" in docstring(value)})
def test_the_examples_run_and_print_what_they_show(value, tmp_path, monkeypatch):
    """Only a property may have none. Each starts without any names, so that it can be pasted as it is."""
    monkeypatch.chdir(tmp_path)
    test, report = doctest.DocTestParser().get_doctest(docstring(value), {}, value.__name__, None, 0), []
    try:
        result = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    finally:
        pyplot.close("all")
    assert not result.failed, "".join(report)
    assert any(example.want for example in test.examples), "no example shows its output"
    assert not any(doctest.SKIP in example.options for example in test.examples)
    assert result.attempted == len(test.examples)


@each(FUNCTIONS | {kind.__name__: kind for kind in ESTIMATORS})
def test_the_parameters_are_those_of_the_signature_with_their_defaults(value):
    parameters = [one for one in inspect.signature(value).parameters.values() if one.name != "self"]
    documented = entries(value, "Parameters")
    assert list(documented) == [one.name for one in parameters]
    for one in parameters:
        kind, _, default = documented[one.name].partition(", default=")
        assert kind or one.kind is one.VAR_KEYWORD, one.name
        found = eval(default, vars(inspect.getmodule(inspect.unwrap(value)))) if default else one.empty
        assert found == one.default, one.name


@each(FUNCTIONS | PROPERTIES)
def test_what_is_returned_is_described(value):
    assert bool(entries(value, "Returns")) == (inspect.signature(value).return_annotation != "None")


@each({name: kind for name, kind in CLASSES.items() if kind not in ESTIMATORS})
def test_a_class_that_users_do_not_construct_lists_its_fields_as_attributes(value):
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    listed = [name for name in entries(value, "Attributes") if not hasattr(value, name) or fields]
    assert listed == [field.name for field in fields if not field.name.startswith("_")]
    assert not entries(value, "Parameters")


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_lists_the_attributes_that_a_fit_gives_it(kind):
    model = kind(2).fit(pd.DataFrame({"depth": [0.0, 1.0, 5.0]}))
    fitted = {name for name in dir(model) if name.endswith("_") and not name.startswith("_")}
    assert entries(kind, "Attributes").keys() == fitted
