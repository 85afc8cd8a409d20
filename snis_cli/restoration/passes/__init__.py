"""Follow a `Plan`, one pass after another. Nothing here decides anything."""
