"""The backtest, which compares streamdeen's link prediction with baselines on the same windows.

This package is private.
"""
