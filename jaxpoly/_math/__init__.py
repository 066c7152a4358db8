"""Special functions and their polynomial stand-ins, each written once."""
