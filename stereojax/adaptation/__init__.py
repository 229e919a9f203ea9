"""Warm-up: learn the projection, tune the moves, and choose among them."""
