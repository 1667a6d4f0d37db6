"""The shapes that features can take: kernels and wavelets."""
