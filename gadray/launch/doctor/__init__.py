"""`gadray doctor`: a short test of every node, every GPU and the store, on any back end."""
