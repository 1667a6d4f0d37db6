"""The parts of `smc`: its islands, its strata, its stages and its verdict."""
