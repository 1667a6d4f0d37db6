"""The model families. Private: their public names are exported by `jaxbayes`."""
