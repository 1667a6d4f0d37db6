"""The `collapsed` and `mcmc` methods, which integrate the coefficients out."""
