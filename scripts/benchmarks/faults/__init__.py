"""What a subscriber sees when the daemon is stopped or killed."""
