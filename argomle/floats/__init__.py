"""Each float's offset and drift against all the others, from its left-out residuals. It knows nothing of estimators.

`check.check_floats` is the way in, and `files` writes what it returns.
"""
