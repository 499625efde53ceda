"""Say what an automatic run chose, and why."""

from collections.abc import Sequence
from typing import Any

from mplnfa_dask.groups import rules
from mplnfa_dask.groups.levels import Level, choose_level
from mplnfa_dask.groups.tree import Tree
from mplnfa_dask.model.family import Candidate
from mplnfa_dask.workflow.cluster.request import ClusterRequest
from mplnfa_dask.workflow.run import Run

_ASKED = "As asked."


def explain_choices(
    run: Run, candidate: Candidate, n_signal: int, levels: Sequence[Level], tree: Tree
) -> list[dict[str, Any]]:
    """Return a record with `what`, `value` and `reason` for each choice."""
    request, n_input = run.request, len(run.data.recipe.input_features)
    assert isinstance(request, ClusterRequest)
    features = "All of them."
    if run.n_features < n_input:
        features = f"Those of the {n_input:,} that vary most together with others."
    factors = "This is how many carry signal."
    if n_signal > candidate.n_factors:
        number = f"{n_signal}{' or more' * (n_signal == rules.MAX_FACTORS)}"
        factors = f"The strongest of the {number} that carry signal. The search used them all."
    model = "The clusters lie within one set of factors, and share their covariance there."
    if candidate.model == "common":
        model = "The clusters lie within one set of factors; BIC gives each its own covariance."
    rows = "All of them."
    if len(run.subsampled) < run.n_rows:
        rows = f"A random sample gives the groups and the model, which labels all {run.n_rows:,}."
    records = (
        ("normalisation", request.normalize, request.why_normalised),
        ("features", run.n_features, features),
        ("observations", len(run.subsampled), rows),
        ("factors", candidate.n_factors, _ASKED if request.n_factors else factors),
        ("model", candidate.model, _ASKED if request.model else model),
        ("clusters", candidate.n_clusters, _why_this_level(request, levels)),
        ("subclusters", len(tree.paths) - len(tree.splits), _why_these_leaves(request, tree)),
    )
    return [dict(zip(("what", "value", "reason"), record, strict=True)) for record in records]


def _why_this_level(request: ClusterRequest, levels: Sequence[Level]) -> str:
    best, top = choose_level(levels), levels[-1].n_clusters
    if request.n_clusters:
        reason = _ASKED if request.stored["n_clusters"] else "One for each known label."
        is_same = best.n_clusters == request.n_clusters
        return f"{reason} The data {'agree' if is_same else f'suggest {best.n_clusters}'}."
    if top == 1:
        return "The observations are too few, or too much alike, to be divided."
    if best.n_clusters == 1:
        return f"No division into 2 to {top} groups sets them clearly apart."
    if best.are_replicates:
        return "Each observation is closer to all of its group than to any other."
    return (
        f"Of the divisions into up to {top} groups that all stand apart, this one best keeps "
        f"each observation with its {rules.N_NEIGHBOURS} nearest neighbours."
    )


def _why_these_leaves(request: ClusterRequest, tree: Tree) -> str:
    if request.max_depth == 1:
        return "The clusters were not searched again, as asked."
    if not tree.splits:
        return "No cluster has parts that held-out rows confirm."
    depth = 1 + tree.paths[-1].count(".")
    end = "as far as was asked" if depth == request.max_depth else "where nothing splits any more"
    return f"The tree's leaves. Held-out rows confirm each split, down to depth {depth}, {end}."
