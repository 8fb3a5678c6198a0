"""Long measurements, a package for each. scripts/bench runs them."""
