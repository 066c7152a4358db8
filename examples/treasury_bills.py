"""Fit the quarterly 3-month Treasury bill rate, 1959 to 2009. Needs statsmodels.

The data is statsmodels' `macrodata`, compiled from the St. Louis Fed's FRED. Under
this model it shows no mean reversion, and the fit says so.
"""

import warnings

from statsmodels.datasets import macrodata

import jaxpoly as jp

rates = macrodata.load_pandas().data["tbilrate"].to_numpy()
with warnings.catch_warnings(action="ignore"):  # they are printed below
    result = jp.fit(rates, dt=1 / 4)

print(f"{len(rates)} quarters; at a boundary: {result.at_boundary}")
print(f"sigma = {result.model.sigma:.3f} ± {result.stderr.sigma:.3f}")
print(*result.warnings, sep="\n")
