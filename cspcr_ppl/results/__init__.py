"""`Result`, with its JSON, summary, report and plots."""
