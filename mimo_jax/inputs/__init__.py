"""Users' own gain and channel files."""
