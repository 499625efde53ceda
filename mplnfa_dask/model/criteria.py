"""Information criteria, with the ELBO in place of the log-likelihood. Lower is better."""

from math import log

CRITERIA = ("aic", "aic3", "bic", "icl")


def information_criteria(
    elbo: float, log_certainty: float, n_parameters: int, n_observations: int
) -> dict[str, float]:
    """Return each criterion by name. `log_certainty` is Σ_i log max_g z_ig."""
    bic = -2 * elbo + n_parameters * log(n_observations)
    return {
        "aic": -2 * elbo + 2 * n_parameters,
        "aic3": -2 * elbo + 3 * n_parameters,
        "bic": bic,
        "icl": bic - 2 * log_certainty,
    }
