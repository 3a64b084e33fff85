"""The non-uniform Fourier sum behind one interface."""
