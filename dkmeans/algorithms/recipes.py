"""Records a fit's choices as they are made, for `recipe_`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from dkmeans.model.recipe import Recipe
from dkmeans.model.results import Solution
from dkmeans.model.settings import RANDOM, Settings
from dkmeans.passes.data import Data


@dataclass(frozen=True)
class Recipes:
    """A recipe for each K of a fit. The list lies in the checkpoint, as a resumed fit skips some choices."""

    each: list[Recipe] | None  # None if the fit began in a release that recorded none

    @staticmethod
    def begin(data: Data, settings: Settings, n_fits: int) -> Recipes:
        """Start with what the settings alone decide, or go on with what the checkpoint has."""
        given = "model" if settings.from_model else "given"
        recipe = Recipe(
            start=settings.init if isinstance(settings.init, str) else given,
            n_starts=settings.n_init if settings.starts_with(*RANDOM) else 1,
            balanced=settings.balance is not None,
        )
        return Recipes(data.once("recipes", lambda: [recipe] * n_fits))

    def note(self, at: int, **choices: Any) -> None:
        """Set some fields of one fit's recipe."""
        if self.each is not None:
            self.each[at] = replace(self.each[at], **choices)

    def finished(self, at: int, solution: Solution) -> Recipe | None:
        """Return one fit's recipe, now that its result is known."""
        return None if self.each is None else replace(self.each[at], n_iter=len(solution.history))
