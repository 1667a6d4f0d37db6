"""Reversible-jump MCMC for curves (Lee 2018, chapter 2)."""
