"""Keeps the paths that pickles of 0.1.0 name. Later pickles name nothing but `dkmeans` itself.

These classes must stay importable from these modules. Where a module is gone, a stand-in leads on.

    algorithms.divisive    Splits                estimators.divisive    DivisiveClustering
    algorithms.lloyd       Solution              estimators.kmeans      KMeans
    analysis.scores        Silhouette            engine.preparation     Preparation
    analysis.study         Study                 engine.progress        ProgressEvent
    analysis.sweep         Sweep                 model.fitted           Model
    model.tree             Split, Tree
"""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "dkmeans.model.tree": "dkmeans",
    "dkmeans.engine.preparation": "dkmeans.prepare.preparation",
    "dkmeans.engine.progress": "dkmeans.io.progress",
}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that look through all modules must not load the package
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED[self.__name__]), name)


sys.modules.update({path: _StandIn(path) for path in _MOVED})
