"""The four rivals of Table 1."""
