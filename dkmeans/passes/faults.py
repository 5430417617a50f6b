"""Missing values and bad weights: how many, and where the first one is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.source import RawBlock
from dkmeans.prepare.preparation import (
    MISSING_ADVICE,
    Preparation,
    first_missing,
    incomplete_rows,
    is_plain,
    missing_by_column,
    row_name,
)

_MASK_ADVICE = (
    " To keep every row and leave out the cells with gaps, such as those of sea ice, mask them with xarray: "
    'field.where(field.notnull().all("time")).'
)


@dataclass(frozen=True)
class Fault:
    """The place of a missing value or a bad weight."""

    row: int
    part: str
    detail: float  # a missing value's column, or a bad weight itself


@dataclass(frozen=True)
class Faults:
    """The faults of some consecutive rows. Those of later rows are added on the right."""

    n_rows: int
    missing: Array  # by column
    first_missing: Fault | None = None
    bad_weight: Fault | None = None

    @staticmethod
    def none(n_columns: int) -> Faults:
        return Faults(0, np.zeros(n_columns, np.int64))

    def __add__(self, later: Faults) -> Faults:
        def first(ours: Fault | None, theirs: Fault | None) -> Fault | None:
            return ours or (theirs and replace(theirs, row=theirs.row + self.n_rows))

        firsts = first(self.first_missing, later.first_missing), first(self.bad_weight, later.bad_weight)
        return Faults(self.n_rows + later.n_rows, self.missing + later.missing, *firsts)

    def check_weights(self) -> None:
        """Raise `InputError` if a weight is negative or not finite."""
        if fault := self.bad_weight:
            raise InputError(
                f"the weight in {row_name(fault.row, fault.part)} is {fault.detail:g}, but weights must be "
                "finite and not negative. Use 0 for a row that should not count."
            )

    def check(self, preparation: Preparation, source: str) -> None:
        """Raise `InputError` for a bad weight, a column without any value, or a gap that is not allowed."""
        self.check_weights()
        if (fault := self.first_missing) is None:
            return
        if (empty := self.missing == self.n_rows).any():
            names = [preparation.name(column) for column in np.flatnonzero(empty).tolist()]
            shown, many = ", ".join(names[:10] + ["..."] * (len(names) > 10)), len(names) > 1
            subject = f"{len(names):,} of the {len(empty):,} columns ({shown}) are" if many else f"{shown} is"
            raise InputError(
                f"{subject} missing (NaN, null or infinity) in every one of the {self.n_rows:,} rows of "
                f"{source}. Leave {'them' if many else 'it'} out with exclude= (--exclude)."
            )
        if preparation.missing == "raise":
            column = int(fault.detail)
            count, n_others = int(self.missing[column]), np.count_nonzero(self.missing) - 1
            raise InputError(
                f"{preparation.name(column)} has {count:,} missing value{'s' * (count > 1)} (NaN, null or "
                f"infinity), {'the first ' * (count > 1)}in {row_name(fault.row, fault.part)}."
                + (f" Other columns with missing values: {n_others:,}." if n_others else "")
                + f"\n{MISSING_ADVICE}"
                + _MASK_ADVICE * bool(preparation.field and not self.missing.all())
            )


def find_faults(raw: RawBlock, uses_incomplete: bool) -> Faults:
    """Return the missing values and the first bad weight of a raw block.

    An incomplete row may lack its weight too, as land does in an ocean's field, unless it is to be used.
    """
    weights = raw.weights
    faults = Faults(len(raw.values), np.zeros(raw.values.shape[1], np.int64))
    is_suspect = raw.values.dtype.kind == "f" and not is_plain(x := raw.floats())
    if is_suspect and (incomplete := incomplete_rows(x)).any():
        row, column = first_missing(x, incomplete)
        faults = Faults(len(x), missing_by_column(x), Fault(row, raw.place(row)[0], column))
        if weights is not None and not uses_incomplete:
            weights = np.where(incomplete & np.isnan(weights), 0, weights)
    if weights is not None and not (good := (weights >= 0) & (weights < np.inf)).all():
        row = int(good.argmin())
        faults = replace(faults, bad_weight=Fault(row, raw.place(row)[0], float(weights[row])))
    return faults
