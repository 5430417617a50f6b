"""Turns the arguments that are "auto" into definite settings."""

from __future__ import annotations

from dataclasses import replace

from dkmeans.algorithms import thresholds
from dkmeans.model.settings import MINIBATCH, SAMPLE_START, Settings


def resolved(settings: Settings, n_columns: int) -> Settings:
    """Fill in what "auto" means for prepared rows of so many columns."""
    if settings.starts_with("auto"):
        tree = "otsu-pca-part" if n_columns <= thresholds.MOST_PCA_COLUMNS else "otsu-var-part"
        settings = replace(settings, init=SAMPLE_START if settings.estimator == MINIBATCH else tree)
    if "n_init" in settings.automatic and settings.starts_with("forgy", "macqueen", "random"):
        settings = replace(settings, n_init=thresholds.N_BLIND_STARTS)
    return settings
