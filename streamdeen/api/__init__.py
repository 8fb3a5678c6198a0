"""The Python API: `Forecaster` for online forecasts, `evaluate` to backtest, and the batch `fit`.

Only the names that `streamdeen` itself exports are public.
"""
