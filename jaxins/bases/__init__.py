"""Tables, classes, anchoring, and the kinds of basis."""
