"""A deconvolution's summary and plot."""
