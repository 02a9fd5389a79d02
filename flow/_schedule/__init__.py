"""Order the steps, size the tile, and lay every wire out in one arena."""
