"""The conjugate normal mixture that the methods of Chang (2018) share."""
