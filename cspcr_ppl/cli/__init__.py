"""The `cspcr` command: arguments and progress."""
