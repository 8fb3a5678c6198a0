"""The Python API. Only the names that `streamdeen` itself exports are public."""
