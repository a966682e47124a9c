"""The pictures of `parerg plot`. They need Matplotlib, but neither MPI nor a screen."""
