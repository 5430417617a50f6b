"""Chooses a `Prepare` for a table of mixed columns, and says what it chose and why."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.column_roles import SPREAD, Role, Spread, role_of_numbers, role_of_text
from dkmeans.engine.memory.plan import Needs
from dkmeans.errors import InputError
from dkmeans.estimators.preparing import Table
from dkmeans.io.columns import NO_VALUES, listing
from dkmeans.io.conversion.parts import Conversion
from dkmeans.model.fitted import Notes
from dkmeans.model.settings import Settings
from dkmeans.passes.prepare import quantiles
from dkmeans.passes.prepare.levels import WeighLevels
from dkmeans.passes.prepare.profiles import ProfileTexts, SampleValues
from dkmeans.prepare.request import Prepare

# The reasons for which a data set leaves out a column that may be a category or a date.
_WORTH_A_LOOK = ("text", "categorical", "date or time", "Hive partition key")
_MOST_NAMED = 8


def chosen(table: Table, settings: Settings) -> tuple[Prepare, Notes]:
    """Read the table, and return the preparation that suits it. A `scale` or `missing` that is set stays."""
    dataset = table.dataset
    if dataset._row_values(dataset._features):
        raise InputError(
            f"prepare='auto' (--prepare auto) is for tables, but the rows of {dataset._reader.name} are "
            "sparse. Leave it out; metric='cosine' (--metric cosine) suits most sparse rows."
        )
    weights = table.weights if isinstance(table.weights, str) else None
    others = {name: why for name, why in dataset.left_out.items() if name != weights}
    roles = {name: Role("exclude", why) for name, why in others.items()}
    roles |= _roles_of_texts(table, [name for name, why in others.items() if why in _WORTH_A_LOOK])
    numeric = table.features(Conversion())
    roles |= _roles_of_numbers(table, numeric, _named(roles, "dates"))
    roles = {name: roles[name] for name in sorted(roles, key=lambda name: _place(table, name))}
    named = {argument: _named(roles, argument) for argument in ("exclude", "log", "categories", "dates")}
    prepare = Prepare(named["exclude"], named["log"], categories=named["categories"], dates=named["dates"])
    if prepare.dates or set(numeric) - {*prepare.exclude, *prepare.categories}:
        fill = "median" if settings.missing == "raise" else None
        prepare = replace(prepare, clip=thresholds.AUTO_CLIP, fill=fill, scale=settings.scale or "zscore")
    elif all(role.reason == NO_VALUES for role in roles.values()):
        raise InputError(
            f"prepare='auto' (--prepare auto) finds no value in {dataset._reader.name}. Check that it has "
            "rows, and that any weights are positive."
        )
    elif not prepare.categories:
        raise InputError(
            f"prepare='auto' (--prepare auto) finds no column of {dataset._reader.name} to cluster. It left "
            f"out {_left_out(prepare, roles)}. Name the steps yourself, with Prepare or its flags."
        )
    return prepare, _notes(prepare, roles)


def _named(roles: Mapping[str, Role], argument: str) -> list[str]:
    return [name for name, role in roles.items() if role.argument == argument]


def _place(table: Table, name: str) -> tuple[int, int]:
    position, element = table.dataset._catalog.find(name)
    return position, element or 0


def _roles_of_texts(table: Table, names: Sequence[str]) -> dict[str, Role]:
    if not names:
        return {}
    with table.kept_rows(names) as rows:
        first = WeighLevels.within(rows, names, thresholds.MOST_AUTO_LEVELS)
        found, has_other = rows.reduce(ProfileTexts(first))
        levels = first.completed(rows, found, thresholds.MOST_AUTO_LEVELS)
    return dict(zip(names, map(role_of_text, levels, ~has_other), strict=True))


def _roles_of_numbers(table: Table, numeric: Sequence[str], dates: Sequence[str]) -> dict[str, Role]:
    if not (names := [*numeric, *dates]):
        return {}
    n_bytes = max(quantiles.SUMMARY_BYTES, 16 * thresholds.N_DISTINCT * len(names))
    with table.rows(Needs(summary_bytes=n_bytes), Conversion(tuple(dates))) as rows:
        samples = rows.reduce(SampleValues(len(names), thresholds.N_DISTINCT))
        spreads = quantiles.quantiles(rows, SPREAD, range(len(names)))[0, ..., 0].tolist()
    dataset, roles = table.dataset, {}
    for name, sample, spread in zip(names, samples, spreads, strict=True):
        field = dataset._catalog.fields[_place(table, name)[0]]
        facts = {"is_code": field.is_class_label, "is_chosen": dataset._request.columns is not None}
        if role := role_of_numbers(name, sample, Spread(*spread), is_date=name in dates, **facts):
            roles[name] = role
    return roles


def _left_out(prepare: Prepare, roles: Mapping[str, Role]) -> str:
    return listing(prepare.exclude, 2 * _MOST_NAMED, lambda name: f"{name} ({roles[name].reason})")


def _notes(prepare: Prepare, roles: Mapping[str, Role]) -> Notes:
    """Say what was chosen, and why, in a line for each step."""
    notes = [("left out", _left_out(prepare, roles))] * bool(prepare.exclude)
    for title, names, why in [
        ("categories", prepare.categories, "few levels"),
        ("dates", prepare.dates, "as days since 1970"),
        ("log of", prepare.log, "long tail" + "s" * (len(prepare.log) > 1)),
    ]:
        notes += [(title, f"{listing(names, _MOST_NAMED, str)} ({why})")] * bool(names)
    if prepare.clip:
        steps = ["gaps filled with medians"] * bool(prepare.fill)
        steps += [f"{prepare.clip:.0%} clipped at either end", "scaled"]
        notes.append(("numbers", f"{', '.join(steps)} (so that no outlier or unit decides)"))
    return tuple(notes)
