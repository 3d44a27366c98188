"""What all array files share: indexing, sources and coordinates."""
