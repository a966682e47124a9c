"""Checkpoint folders: `layout` names their files, `folder` reads and writes them."""
