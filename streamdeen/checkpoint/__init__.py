"""State on disk. This package is private.

`codec` turns a checkpoint into bytes, `migrations` upgrades older formats, and `store` decides
which files are written and deleted. `storage` is where those files are kept.
"""
