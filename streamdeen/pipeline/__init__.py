"""From batches of events to forecast messages, without any I/O. Private."""
