"""The ready-made regression families."""
