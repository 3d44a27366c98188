"""The built-in file types, and the formats that they are converted from."""
