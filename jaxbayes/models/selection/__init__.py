"""Variable selection in linear regression, with a spike-and-slab prior."""
