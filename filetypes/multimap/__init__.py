"""Files whose neighbours along every dimension are neighbours on a rotating disk."""
