"""What a reply says: its score, its final answer or its JSON, and whether two answers are the same."""
