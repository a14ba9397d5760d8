"""Value streams: what pays, and what costs."""
