"""`Data`, its schema and its encoding."""
