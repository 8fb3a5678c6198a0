"""Forecasts who will interact next in a growing network."""
