"""Kafka, through kafka-python. This package is private.

The client's known defects are worked around here and nowhere else. Some of that uses its private
attributes, which is why pyproject.toml pins one exact version.
"""
