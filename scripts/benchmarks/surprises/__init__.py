"""Surprises on real streams: the share flagged, and made-up plants beside baselines."""
