"""State on disk: `codec` is a checkpoint's bytes, and `store` a directory of them. Private."""
