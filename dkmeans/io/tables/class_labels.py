"""Finds the columns of integers that Hugging Face's metadata declares to be the codes of classes."""

from __future__ import annotations

import json
from dataclasses import replace

import pyarrow as pa

from dkmeans.io.columns import Field


def with_class_labels(fields: list[Field], schema: pa.Schema) -> list[Field]:
    """Mark the columns that are a ClassLabel, or lists of them."""
    try:
        features = json.loads((schema.metadata or {})[b"huggingface"])["info"]["features"]
        labels = {name for name, kind in features.items() if '"_type": "ClassLabel"' in json.dumps(kind)}
    except (LookupError, ValueError, TypeError, AttributeError):
        return fields
    return [replace(each, is_class_label=True) if each.name in labels else each for each in fields]
