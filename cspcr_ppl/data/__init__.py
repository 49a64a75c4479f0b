"""Data, its validation and encoding, and the reading and writing of files."""
