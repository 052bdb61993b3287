"""A user's shell commands and files, as a loop uses them."""
