"""The field layer's learner. Start at `learner.py`."""
