"""The `collapsed` and `stochastic` methods, which integrate the true values out."""
