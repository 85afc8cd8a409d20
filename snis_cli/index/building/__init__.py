"""Clean images in, `Index` out: `build` calls `collect`, `select` and `tree`, in that order."""
