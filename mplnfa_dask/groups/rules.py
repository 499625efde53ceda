"""Every constant that decides which groups are found, each with its reason."""

# How much is looked at. More features tell the labelled types no better apart.
N_FEATURES = 500
N_COMPONENTS, N_POWER_STEPS = 32, 4
"""By which features are chosen. A rare group is not among the first few."""
MAX_FACTORS = 48
"""Dozens of groups need about as many axes."""
NODE_ROWS, NODE_FEATURES, NODE_FACTORS = 4000, 400, 16
"""A cluster has few parts, and there are many clusters to search."""
ROWS_PER_FACTOR, FEW_FACTORS = 5, 12
"""A small experiment may have a factor for every two rows, up to `FEW_FACTORS`."""
MIN_FEATURES_FOR_DEPTH = 30
"""Among fewer features, what they have in common is signal as much as depth."""
N_SWEEPS = 8
"""Of the factor model's fit. Neighbours in its scores are no truer after more."""

# Proposing groups.
N_PIECES, NODE_PIECES, ROWS_PER_PIECE = 48, 12, 8
"""The rows are cut into more pieces than there are groups, and the pieces are then joined."""
TRAIL_POWER = 0.5
"""Groups trail away from the centre, so points are divided by this power of their distance."""
ROUNDNESS = 0.1
"""Faint axes are mostly noise, so this share of the clusters' covariance is a sphere."""

# Choosing the flat clusters.
N_NEIGHBOURS = 15
RESOLUTION, GROUPS_PER_RESOLUTION = 0.5, 10.0
"""Modularity lumps groups when there are many, so its resolution grows with their number."""
LEAST_GAIN = 0.04
"""Two equal groups gain this share of their labels' entropy where a dip opens between them."""
ISOLATED, SLIGHT_LOSS = 6.0, 0.01
"""A group this many standard deviations from all others may cost so much modularity."""
REPLICATE_ROWS, REPLICATE_MARGIN = 200, 1.1
"""In so few rows, groups are also accepted whose members are all this much closer together."""
FEW_ROWS = 24
"""Below this, chance alone can line rows up in groups, and the result says so."""

# Confirming a split.
MIN_NODE_ROWS, PROPOSING_SHARE, MIN_WITNESSES = 30, 0.6, 3
"""The other rows are witnesses: they have no say in a split, and judge it."""
GAP, DOUBT = 4.25, 1.5
"""In standard deviations. Halves of a Gaussian lie 2.7 apart, and of an even path 3.5.

A gap must exceed that by `DOUBT` standard errors.
"""
MAX_PARTS = 9
"""More are left to the next depth. A program that takes "3.10" for a number makes it "3.1"."""
HINT_GAIN, HINT_FEATURES = 5.0, 100
"""A cut that gains so much log-likelihood gets a second look, through so many markers."""

# Covariates.
CATEGORY_RIDGE = 5.0
"""Where no variance is estimated, a category's shift is drawn to 0 as if by this many rows."""
BATCH_SHARE = 0.85
"""A part is a batch if a covariate explains so much of who is in it."""
ALIGNING_PIECES, ALIGNING_GROUPS = 24, (8, 6, 16)
"""Effects are measured in turn within so many groups.

Within few, the make-up still differs. Many follow the batches until those are nearly aligned.
"""
OWN_RESPONSE = 0.5
"""A group's own response to a covariate is at most this share of the common one."""

# The model of the counts.
ABOVE_NOISE, TELLING = 3.0, 0.25
"""An axis carries signal at so many times chance's strength, or if clusters explain this share.

Features that were chosen for their correlation give chance more than Marchenko and Pastur do.
"""
MODEL_ROWS_PER_FACTOR, MIN_MODEL_ROWS = 250, 4000
"""The clusters are known by then, and more rows make their model label no better."""
USUAL_FACTORS = 16
"""Labelling costs K² a count, so K exceeds this only to give each cluster an axis."""
ROWS_PER_FACTOR_FOR_OWN_COVARIANCES = 10
