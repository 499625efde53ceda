"""The stages of a search for groups as plain arrays, which a checkpoint can hold."""

from dataclasses import fields
from typing import Any

import numpy as np

from mplnfa_dask.groups.embedding import Embedding
from mplnfa_dask.groups.levels import Level
from mplnfa_dask.groups.splits import Split
from mplnfa_dask.model.parameters import Parameters


def of_model(holder: Embedding | Split | None) -> dict[str, np.ndarray]:
    """None stands for the split of a leaf."""
    if holder is None:
        return {"is_leaf": np.array(True)}
    own = {name: values for name, values in vars(holder).items() if name != "model"}
    return own | {f"model.{name}": values for name, values in holder.model.arrays().items()}


def to_embedding(arrays: dict[str, np.ndarray]) -> Embedding:
    return _around_model(Embedding, arrays)


def to_split(arrays: dict[str, np.ndarray]) -> Split | None:
    return None if "is_leaf" in arrays else _around_model(Split, arrays)


def of_levels(levels: list[Level]) -> dict[str, np.ndarray]:
    return {x.name: np.array([getattr(level, x.name) for level in levels]) for x in fields(Level)}


def to_levels(arrays: dict[str, np.ndarray]) -> list[Level]:
    scalars = (arrays[x.name].tolist() for x in fields(Level)[1:] if x.name in arrays)
    return [Level(*values) for values in zip(arrays["labels"], *scalars, strict=True)]


def _around_model(kind: Any, arrays: dict[str, np.ndarray]) -> Any:
    model = Parameters(*(arrays[f"model.{x.name}"] for x in fields(Parameters)))
    return kind(*(model if x.name == "model" else arrays[x.name] for x in fields(kind)))
