"""Users' own policies."""
