"""Thousands of windows with vertices coming and going."""
