"""What a subscriber sees when the daemon is killed, or meets other accidents."""
