"""The rate and latency of the query API."""
