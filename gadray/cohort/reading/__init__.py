"""Reads one recording: its channels, its units and its unbroken stretches."""
