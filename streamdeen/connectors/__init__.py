"""Files and Kafka. Private."""
