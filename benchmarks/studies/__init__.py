"""The studies behind docs/results.md. Each module runs by itself and prints a Markdown table."""
