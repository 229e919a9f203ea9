"""Moves on the sphere, one file a sampler, and the loop that advances many chains."""
