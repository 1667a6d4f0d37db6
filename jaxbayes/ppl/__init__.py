"""The NumPyro face: blocks of features, and engines that run NumPyro models."""
