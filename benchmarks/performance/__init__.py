"""Speed, scaling and calibration, each beside a peer or a known truth."""
