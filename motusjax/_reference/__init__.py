"""The reference from the data: images from k-space, the breathing signal, and the pipeline that joins them."""

from .breathing import breathing_signal
from .image import reconstruct_image
from .raw import reconstruct_raw

__all__ = ["breathing_signal", "reconstruct_image", "reconstruct_raw"]
