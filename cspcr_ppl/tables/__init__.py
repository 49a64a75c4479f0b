"""From a file or a frame to clean columns."""
