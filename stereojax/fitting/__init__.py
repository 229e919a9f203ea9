"""Fit a projection to a cloud of draws: one file a layer, and one judge for them all."""
