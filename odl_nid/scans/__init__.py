"""From what a scanner wrote to an ODL geometry and a sinogram, and from images back to files."""
