"""Checks on the online model: its communities, its parameters, ATTAS and its births."""
