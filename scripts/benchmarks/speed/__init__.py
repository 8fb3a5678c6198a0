"""Speed and memory, each figure beside something run on the same machine."""
