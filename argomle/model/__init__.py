"""The fitted model: all that a map needs, and nothing of the run that made it."""
