"""The divisive tree, as users see it."""

from __future__ import annotations

from typing import Any

from dkmeans.estimators.predictor import Predictor
from dkmeans.estimators.resources import resources_from
from dkmeans.explain.rules import rules_html, rules_text
from dkmeans.model.named_tree import NamedTree
from dkmeans.model.pickles import pack_tree, unpack_tree


class Tree(NamedTree):
    """The splits in the order in which they were made, so the first K - 1 give K clusters.

    Sizes leave out rows of weight zero.
    """

    __module__ = "dkmeans"

    def predict(self, data: Any) -> Any:
        """Each row's leaf, by descent."""
        with resources_from({"progress": False}) as resources:
            return self._predictor().labels(data, resources)

    def rules(self) -> str:
        """The tree as indented conditions, in the data's own names and units."""
        return rules_text(self)

    def __str__(self) -> str:
        return self.rules()

    def __repr__(self) -> str:
        return f"<dkmeans.Tree: {self.n_clusters} clusters, SSE {self.sse:.6g}>"

    def _repr_html_(self) -> str:
        return rules_html(self, repr(self)[1:-1])

    def _predictor(self) -> Predictor:
        labeller = self._splits.labeller(self._splits.centers())
        return Predictor(self._preparation, labeller, len(self._names), "the tree")

    def __getstate__(self) -> dict[str, Any]:
        return pack_tree(self._splits, self._preparation)

    def __setstate__(self, state: dict[str, Any]) -> None:
        NamedTree.__init__(self, *unpack_tree(state))
