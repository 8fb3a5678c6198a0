"""The backtest: streamdeen's forecasts beside simple rivals', on the same windows. Private."""
