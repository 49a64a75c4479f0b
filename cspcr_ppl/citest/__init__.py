"""The path from data to a p-value."""
