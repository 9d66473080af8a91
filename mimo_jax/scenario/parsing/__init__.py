"""From typed text to numbers: units, lists and ranges."""
