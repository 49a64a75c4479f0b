"""The one call: choosing families, and accounting for rows."""
