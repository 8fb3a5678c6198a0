"""Tools for large arrays, which know nothing of networks. Any layer may use them. Private."""
