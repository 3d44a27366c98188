"""Arrays in rectangular blocks, one to a page."""
