"""`serve`: the loop around the updater that reads Kafka, commits and reports. Private."""
