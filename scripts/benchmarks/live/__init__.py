"""The live layer: how well it ranks the next partner, and how soon and how fast it answers."""
