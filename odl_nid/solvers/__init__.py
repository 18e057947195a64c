"""One iteration loop, with direction rules and step rules as its parts."""
