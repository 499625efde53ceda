"""From counts and arguments to a result: what the estimators and the command share."""
