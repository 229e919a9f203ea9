"""Questions put to a `Target`: its scales, maxima, tails, and the mass of a region."""
