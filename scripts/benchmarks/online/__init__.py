"""Checks on the online model: its communities, its parameters and its births."""
