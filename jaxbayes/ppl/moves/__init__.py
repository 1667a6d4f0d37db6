"""The Markov moves on a NumPyro model, and the sweep that makes each in turn."""
