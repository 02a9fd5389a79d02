"""Banks on the ear's own scales."""
