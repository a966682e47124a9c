"""The ways to end the descent: the window's states are found, and filled."""
