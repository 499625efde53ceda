"""The report's plots, as functions that take and return matplotlib axes.

Each takes a fitted estimator, or its ``to_xarray()``. None needs the counts.
"""

import lazy_loader

# __init__.pyi lists them. They are imported on first use, so that input checks need no matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
