"""Reading and writing files, a module per format. `detect` chooses the reader."""
