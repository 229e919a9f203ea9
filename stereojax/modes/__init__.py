"""The search for modes. Start at `queue.py`, and then `decisions.py`."""
