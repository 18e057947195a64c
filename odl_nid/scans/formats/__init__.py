"""One reader per file format. Each returns a `Raw` and reads no pixels that it need not."""
