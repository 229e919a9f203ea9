"""Random targets with exact answers. A seed gives the target, its truth and the call."""
