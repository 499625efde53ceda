"""Information criteria, with the ELBO in place of the log-likelihood. Lower is better.

The paper selects by the BIC, −2 ELBO + P log n for P free parameters, and by the ICL, which adds
−2 Σ_i log max_g Z_ig. The AIC and AIC3 have 2P and 3P in place of P log n.
"""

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
