"""State on disk. This package is private.

`codec` turns a checkpoint into bytes, `migrations` upgrades older formats, and `store` manages a
directory of checkpoints.
"""
