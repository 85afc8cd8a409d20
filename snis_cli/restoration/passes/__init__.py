"""Follow a `Plan`, one pass after another."""
