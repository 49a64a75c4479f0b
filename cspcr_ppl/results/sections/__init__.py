"""What the summary and the report say, one section a file, as plain text and tables."""
