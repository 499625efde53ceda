"""Tell a batch's effect from its make-up, by comparing like with like.

A factor model takes all that a batch's mean has for its effect, and so also its shares of the
groups. Here the effect within the factors is measured again inside ever finer groups.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from mplnfa_dask.groups import rules
from mplnfa_dask.groups.design import Covariate, membership
from mplnfa_dask.groups.mixture import centres_of, k_means

_COARSE, _FINE = (2, 3, 4, 6), (8, 12, 16, 24)


class Alignment(NamedTuple):
    shifts: list[np.ndarray]
    """For each covariate, what its effects lack, of shape (categories, K)."""
    points: np.ndarray
    """Less those, and less each group's own response; of shape (n, K)."""
    misfit: float


def align(
    points: np.ndarray, design: Sequence[Covariate], effects: Sequence[np.ndarray], axes: np.ndarray
) -> Alignment:
    """Align `points`, which are on the orthonormal `axes`, of shape (d, K), of the features.

    One attempt trusts the `effects`, each of shape (categories, d), and suits a strong batch. The
    other takes all of them that lies along the axes for make-up, and suits uneven samples. It
    skips the coarse groups, within which the make-up still differs.
    """
    attempts = (
        _refine(points, design, effects, axes, [-share * x @ axes for x in effects], sizes)
        for share, sizes in ((0, _COARSE + _FINE), (1, _FINE))
    )
    return min(attempts, key=lambda attempt: attempt.misfit)


def _refine(
    points: np.ndarray,
    design: Sequence[Covariate],
    effects: Sequence[np.ndarray],
    axes: np.ndarray,
    starts: list[np.ndarray],
    sizes: Sequence[int],
) -> Alignment:
    shifts, (n, k) = list(starts), points.shape
    aligned = shifted = points - sum(map(Covariate.spread, design, shifts))
    labels = np.zeros(n, int)
    for n_groups in (size for size in sizes if 2 * size * rules.ROWS_PER_PIECE <= n):
        labels = k_means(aligned, n_groups)
        for index, covariate in enumerate(design):
            shifted = shifted + covariate.spread(shifts[index] - starts[index])
            further = _shift_within(shifted, covariate, labels)
            shifted, shifts[index] = shifted - covariate.spread(further), starts[index] + further
        aligned = shifted
        for covariate, table, shift in zip(design, effects, shifts, strict=True):
            common = _centred(covariate, table + shift @ axes.T)
            aligned = aligned - _own_responses(aligned, covariate, labels, common)
    within = shifted - centres_of(shifted, labels)[labels]
    scatter = within.T.astype(float) @ within / n + (1e-3 * within.var() + 1e-12) * np.eye(k)
    misfit = np.linalg.slogdet(scatter)[1] / 2 + entr(np.bincount(labels) / n).sum()
    tables = zip(design, effects, shifts, strict=True)
    size = sum(np.square(c.weights**0.5 * _centred(c, x + y @ axes.T)).sum() for c, x, y in tables)
    return Alignment(shifts, aligned, misfit + rules.EFFECT_PRICE * np.log(size + 1e-12))


def _centred(covariate: Covariate, effects: np.ndarray) -> np.ndarray:
    if covariate.n_categories == 1:
        return effects
    return effects - np.average(effects, axis=0, weights=covariate.weights[:, 0])


def _shift_within(points: np.ndarray, covariate: Covariate, labels: np.ndarray) -> np.ndarray:
    """Regress on the groups and the covariate at once, by eliminating the categories first."""
    members = membership(labels)
    overlap, sums = covariate.sums(members.toarray()).astype(float), covariate.sums(points)
    shares = (overlap / covariate.weights).T
    system = np.diag(np.bincount(labels)) - shares @ overlap
    centres = np.linalg.solve(system, members.T @ points - shares @ sums)
    return ((sums - overlap @ centres) / covariate.weights).astype(np.float32)


def _own_responses(
    points: np.ndarray, covariate: Covariate, labels: np.ndarray, common: np.ndarray
) -> np.ndarray:
    """Return each row's share of its group's own response, which `common` keeps within bounds.

    Without a bound, two types that come from different samples would pass for one.
    """
    own = covariate.within(labels)
    responses = own.sums(points - centres_of(points, labels)[labels]) / own.weights
    responses = own.spread(responses)
    limits = rules.OWN_RESPONSE * np.abs(covariate.spread(np.linalg.norm(common, axis=1)[:, None]))
    lengths = np.linalg.norm(responses, axis=1, keepdims=True)
    return responses * np.minimum(1, limits / (lengths + 1e-12))
