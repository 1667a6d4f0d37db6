"""The default method: variational fits of each size, refined by Hamiltonian Monte Carlo."""
