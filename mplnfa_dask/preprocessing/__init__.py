"""From raw counts to what is fitted: checks, offsets, feature choice and covariates."""
