"""Tables in, saved fits out. Private."""
