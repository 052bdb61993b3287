"""What `LocalModel` stands on: getting a model's file, and serving it with llama.cpp."""
