"""A Ray node that gadray starts itself, and the fork server that starts its workers."""
