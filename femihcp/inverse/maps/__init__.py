"""Maps from snapshots."""
