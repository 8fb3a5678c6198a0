"""General tools for large NumPy arrays. They know nothing of networks, and any layer may use them.

This package is private.
"""
