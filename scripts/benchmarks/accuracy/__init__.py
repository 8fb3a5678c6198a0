"""Accuracy on real streams, beside heuristics and published figures."""
