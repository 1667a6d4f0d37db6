"""`anneal` and `structured_vi`: Gaussian factors for continuous sites, given the discrete."""
