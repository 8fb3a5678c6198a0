"""The daemon behind `streamdeen serve`. This package is private.

Start at `loop`. It reads records for each `shard` that `shard_manager` has opened through
`recovery`, and passes them through `intake` to the updater.
"""
