"""Regression of a run's outputs on its parameters, for shares of the variance and the value of information.

| File | Job |
|---|---|
| factors.py | The parameters' draws, gathered into factors |
| variables.py | What a factor's numbers are to the regression, and the curves of each |
| terms.py | The choice of a sparse set of products of those curves |
| shares.py | Shares of the variance, from the regression on each subset of factors |
"""
