"""Denoising and deblurring of pictures as people have them."""
