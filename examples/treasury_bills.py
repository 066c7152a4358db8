"""Compare models of the quarterly 3-month Treasury bill rate, 1959 to 2009.

The data is statsmodels' `macrodata`, compiled from the St. Louis Fed's FRED. CIR fits
far better than IGBM, under which the series shows no mean reversion.
"""

import warnings

from statsmodels.datasets import macrodata

import jaxpoly as jp

rates = macrodata.load_pandas().data["tbilrate"]
with warnings.catch_warnings(action="ignore"):  # a printed fit shows them
    fits = [jp.fit(rates, 1 / 4, model=each) for each in (jp.IGBM, jp.Vasicek, jp.CIR)]

print(*sorted(fits, key=lambda each: each.aic), sep="\n\n")
