"""Batches of paths, and the estimates made from them."""
