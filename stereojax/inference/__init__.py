"""The calls that draw: sample, run and evidence, and what they return."""
