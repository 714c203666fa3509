"""Kernels made of other kernels or of torch.fft, for any back end."""
