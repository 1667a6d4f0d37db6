"""The distribution behind noisy measurements, after Chang (2018)."""
