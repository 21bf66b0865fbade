"""Layers that the nets are built from: attention, convolutions and the gated block of Conv_gMLP."""
