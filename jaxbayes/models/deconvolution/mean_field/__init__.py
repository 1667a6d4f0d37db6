"""The `mean-field` method."""
