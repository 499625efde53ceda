"""Signs of a faint group, which is worth a second look through its own markers."""

import numpy as np
from scipy.special import entr

from mplnfa_dask.groups import rules
from mplnfa_dask.groups.mixture import Points, log_joint
from mplnfa_dask.groups.separation import gain_of_two

_N_ROTATIONS, _N_CUTS, _N_STEPS = 15, 3, 10


def faint_cut(proposers: np.ndarray, witnesses: np.ndarray) -> np.ndarray | None:
    """Cut the proposers in two where they are least Gaussian, if the witnesses are not either."""
    axes = _independent_axes(proposers)
    ordered, n = np.sort(axes, axis=0), len(axes)
    shares = np.arange(1, n)[:, None] / n
    between = np.square(np.cumsum(ordered, axis=0)[:-1] / n) / (shares * (1 - shares))
    gains = -np.log(np.maximum(1 - between, 1e-9)) / 2 - entr(shares) - entr(1 - shares)
    gains[: rules.ROWS_PER_PIECE] = gains[-rules.ROWS_PER_PIECE :] = -np.inf
    points, best, most = Points(proposers), None, rules.HINT_GAIN
    for axis in np.argsort(-gains.max(axis=0))[:_N_CUTS]:
        is_above = axes[:, axis] > ordered[gains[:, axis].argmax(), axis]
        if not is_above.any():
            continue
        mixture = points.fit(is_above.astype(int), _N_STEPS)
        leads = np.diff(log_joint(mixture.classifier, witnesses))[:, 0]
        sides = leads[leads > 0], leads[leads <= 0]
        if min(map(len, sides)) >= rules.MIN_WITNESSES and (gain := gain_of_two(*sides)) > most:
            best, most = mixture.labels, gain
    return best


def _independent_axes(points: np.ndarray) -> np.ndarray:
    """Whiten the points, and turn them by FastICA, which need not converge to be of use."""
    axes, lengths, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    white = axes[:, lengths > 1e-6 * max(lengths[0], 1)] * np.sqrt(len(points))
    rotation = np.eye(white.shape[1])
    for _ in range(_N_ROTATIONS * bool(white.size)):
        bent = np.tanh(white @ rotation)
        slopes = np.mean(1 - np.square(bent), axis=0)
        left, _, right = np.linalg.svd(white.T @ bent / len(white) - rotation * slopes)
        rotation = left @ right
    return white @ rotation
