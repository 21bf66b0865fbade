"""The participants table: its text, its cells and the targets in it."""
