"""Matrices without a format of their own: text, as devices and apps export it, .mat and .npy."""
