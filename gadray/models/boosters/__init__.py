"""Gradient-boosted trees, and Fang's stacked ensemble of them."""
