"""Compare the candidates of a grid, choose one, and say what deserves a second look."""

from collections import Counter
from collections.abc import Iterator, Sequence

import pandas as pd

from mplnfa_dask.errors import FitError
from mplnfa_dask.inference.search.fit import Fit
from mplnfa_dask.inference.updates.loop import Status
from mplnfa_dask.workflow.request import Request

_TROUBLES = {
    Status.NOT_CONVERGED: "did not converge; raise max_iter (--max-iter)",
    Status.TINY_CLUSTER: "has a cluster too small to estimate; use fewer clusters or factors",
    Status.EMPTY_CLUSTER: "lost a cluster; use fewer clusters",
    Status.FAILED: "failed numerically; check the offsets, or use fewer factors",
}


def tabulate(fits: Sequence[Fit], n_rows: int, n_features: int, n_terms: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "n_clusters": fit.candidate.n_clusters,
            "n_factors": fit.candidate.n_factors,
            "model": fit.candidate.model,
            "elbo": fit.elbo,
            "n_parameters": fit.candidate.n_parameters(n_features, n_terms),
            **fit.criteria(n_rows),
            "n_iter": len(fit.trace),
            "status": fit.status.value,
            "seconds": round(fit.seconds, 4),
            "n_passes": fit.n_passes,
        }
        for fit in fits
    )


def choose(fits: Sequence[Fit], request: Request, n_rows: int) -> Fit:
    """Return the usable fit with the lowest criterion. A lone estimator keeps even a poor fit."""
    usable = [fit for fit in fits if fit.status.is_usable]
    if usable:
        # Several models coincide at G = 1; rounding lets the first of them win on any machine.
        return min(usable, key=lambda fit: round(fit.criteria(n_rows)[request.criterion], 4))
    if request.estimator == "MPLNFA" and fits[0].parameters is not None:
        return fits[0]
    status, count = Counter(fit.status for fit in fits).most_common(1)[0]
    if len(fits) == 1:
        raise FitError(f"The fit {fits[0].candidate} {_TROUBLES[status]}.")
    raise FitError(
        f"No candidate is usable. Each of {count} of the {len(fits)} {_TROUBLES[status]}."
    )


def cautions(best: Fit, fits: Sequence[Fit], n_rows: int, n_features: int) -> Iterator[str]:
    if best.status is not Status.CONVERGED:
        yield f"The fit {best.candidate} {_TROUBLES[best.status]}."
    n_unconverged = sum(fit.status is Status.NOT_CONVERGED and fit is not best for fit in fits)
    if n_unconverged:
        yield (
            f"{n_unconverged} of the other candidates did not converge, so their criteria may be "
            "too high; raise max_iter (--max-iter)."
        )
    for axis, flag, limit in (
        ("n_clusters", "--clusters", n_rows),
        ("n_factors", "--factors", n_features - 1),
    ):
        tried = {getattr(fit.candidate, axis) for fit in fits}
        chosen = getattr(best.candidate, axis)
        is_top, is_bottom = limit > chosen == max(tried), 1 < chosen == min(tried)
        if len(tried) > 1 and (is_top or is_bottom):
            yield (
                f"The best model lies on the edge of the grid: {axis} = {chosen} is the "
                f"{'largest' if is_top else 'smallest'} tried. Widen {axis} ({flag})."
            )
