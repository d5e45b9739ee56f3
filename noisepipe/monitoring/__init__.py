"""What the catalog says of instruments over time."""
