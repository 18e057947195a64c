"""What keeps the pickles and files of earlier releases working."""
