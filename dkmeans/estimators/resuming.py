"""Ties a checkpoint to one fit: its settings and its rows."""

from __future__ import annotations

import hashlib
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dkmeans._version import METHOD_VERSION
from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.estimators.checkpoint_folder import CheckpointFolder
from dkmeans.io.dataset import Dataset
from dkmeans.io.locations.location import is_path
from dkmeans.model.settings import RANDOM, Settings, completed, stored_estimator
from dkmeans.passes.data import Data
from dkmeans.passes.digest import digest


def open_checkpoint(path: Any, dataset: Dataset) -> CheckpointFolder | None:
    """Open the folder that `checkpoint=` names, if it names one."""
    if path is None:
        return None
    if not is_path(path):
        raise InputError(f"checkpoint= (--checkpoint) must be a folder or URL, not {path!r}.")
    return CheckpointFolder(path, dataset._options_for(path))


def claim(folder: CheckpointFolder, settings: Settings, ks: Sequence[int], random_state: Any) -> Settings:
    """Tie a folder to a fit, and return the settings to fit with.

    A start of "auto" goes on as it began, and so does a seed that was drawn from the argument `random_state`.
    Refuses a folder that cannot be written, or that holds a fit with other settings.
    """
    is_new, saved = folder.data is None, completed(folder.settings)
    is_alike, start = not is_new and stored_estimator(saved) == settings.estimator, settings.start_argument
    if is_alike and start in settings.automatic and start in folder.automatic:
        settings = replace(settings, init=saved[start])
    if is_alike and settings.starts_with(*RANDOM) and not isinstance(random_state, numbers.Integral):
        settings = replace(settings, random_state=saved["random_state"])
    folder.settings = ours = settings.stored() | {"n_clusters": list(ks), "method_version": METHOD_VERSION}
    if not isinstance(settings.init, str):
        ours["init"] = _described(settings.init, str(saved.get("init"))) + " of a model" * settings.from_model
    if is_new:
        folder.automatic = list(settings.automatic)
        folder.write({})
    elif changed := [
        f"{name} was {saved.get(name)!r:.80}" for name in ours | saved if saved.get(name) != ours.get(name)
    ]:
        raise _other_fit(folder, f"other settings: {', '.join(changed)}")
    return settings


def resume(folder: CheckpointFolder, data: Data, ordered: bool) -> None:
    """Check that the folder is of these rows, and let the fit take up what it holds and save to it.

    `ordered` says whether the order of the rows matters to the result.
    """
    rows = digest(data, ordered, folder.data)
    if folder.data not in (None, rows):
        raise _other_fit(folder, "other data")
    folder.data = rows
    data.rows.checkpoint.attach(folder.values, folder.write, is_remote=folder.is_remote)


def _described(centers: Array, saved: str) -> str:
    """Describe given centres by a digest, of the same kind as the `saved` description."""
    if saved.startswith("centres with digest"):  # version 1 hashed their text, which is slow
        return f"centres with digest {hashlib.sha256(repr(centers.tolist()).encode()).hexdigest()[:16]}"
    return f"centres with checksum {hashlib.sha256(centers.astype('<f8').data).hexdigest()[:16]}"


def _other_fit(folder: CheckpointFolder, cause: str) -> InputError:
    return InputError(
        f"the checkpoint in {folder.name} belongs to a fit with {cause}. Repeat that fit to resume it, "
        "or give checkpoint= (--checkpoint) an empty folder to start afresh."
    )
