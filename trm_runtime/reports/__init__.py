"""HTML pages: a stored run, and an evaluation."""
