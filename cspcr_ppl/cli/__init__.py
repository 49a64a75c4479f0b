"""The `cspcr` command: arguments, progress and reports."""
