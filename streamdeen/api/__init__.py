"""The Python API: `Forecaster` for online forecasts, and `fit` for a whole history.

Only the names that `streamdeen` itself exports are public.
"""
