"""Kafka through kafka-python, whose known defects are worked around here and nowhere else."""
