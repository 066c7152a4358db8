"""The built-in trackers: quantities that are worked out along a path as it goes."""
