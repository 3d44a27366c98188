"""The one description of an observation, which every format is read into and written from."""
