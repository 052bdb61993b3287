"""A directive in, a stream of deltas and a reply out."""
