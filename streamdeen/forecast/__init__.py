"""From the model's outlook and a memory of pairs to ranked, scored forecasts. Private."""
