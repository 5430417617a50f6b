"""Stores a release's samples: `python -m tests.released.store FOLDER`, with that release installed."""

import hashlib
import itertools
import json
import pickle
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import joblib

from dkmeans.cli import _dkmeans
from tests.released import cases


def digest(facts):
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


def store_models(folder):
    expected = {}
    for name, (_, data, _) in cases.ESTIMATORS.items():
        model = cases.fitted(name)
        for suffix in ("json", "npz"):
            model.save(folder / f"{name}.{suffix}")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, 4))
        expected[name] = {
            "facts": digest(cases.facts(model)),
            "labels": digest(cases.plain(model.predict(data))),
            "distances": digest(cases.plain(model.transform(data))),
            "n_passes": model.n_passes_,
        }
    joblib.dump(cases.fitted("default"), folder / "default.joblib")
    for name, make in cases.OBJECTS.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(make(), 4))
    return expected


def store_checkpoints(fit, folder):
    """One folder for each state that a process killed at the end of a pass leaves, named for its phase."""
    with tempfile.TemporaryDirectory() as place:
        states = {}

        def look(event):
            if event.fraction == 1:
                files = tuple((path.name, path.read_bytes()) for path in sorted(Path(place).iterdir()))
                states.setdefault(files, event.phase)

        # With so fast a clock, the passes over a sample are all saved too.
        with mock.patch("time.monotonic", itertools.count(10, 10).__next__):
            models = fit(checkpoint=place, progress=look)
        look(mock.Mock(fraction=1, phase="end"))
    for number, (files, phase) in enumerate(states.items()):
        (state := folder / f"{number:03}-{phase}").mkdir(parents=True)
        for name, content in files:
            (state / name).write_bytes(content)
    return digest([cases.facts(model) for model in models])


def _anonymous(member):
    return member.replace(mtime=0, uid=0, gid=0, uname="", gname="", deep=False)


def main(folder):
    for name in ("models", "outputs"):
        (folder / name).mkdir(parents=True)
    expected = {"models": store_models(folder / "models"), "checkpoints": {}}
    cases.write_outputs(folder / "outputs")
    with (
        tempfile.TemporaryDirectory() as place,
        tarfile.open(folder / "checkpoints.tar.xz", "w:xz") as archive,
    ):
        for name, fit in cases.CHECKPOINTED.items():
            expected["checkpoints"][name] = store_checkpoints(fit, Path(place, name))
            archive.add(Path(place, name), name, filter=_anonymous)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    surface = cases.surface(_dkmeans)
    lines = {
        kind: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in surface[kind].items())
        for kind in surface
    }
    (folder / "surface.json").write_text(
        f'{{"names": {{\n{lines["names"]}\n}}, "flags": {{\n{lines["flags"]}\n}}}}\n'
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
