"""The model family: parameters, constraints, criteria and random draws."""
