"""What converts the files and pickles that earlier releases stored."""
