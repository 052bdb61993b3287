"""Files of rows, in and out. What could be misread raises `InvalidRequest`, and each guess is logged."""
