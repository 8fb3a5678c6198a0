"""Whether forecasts stay right as a network grows."""
