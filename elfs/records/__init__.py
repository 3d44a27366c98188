"""How records are stored in pages and read back, whatever decides which page they go to."""
