"""Saved models: a zip archive of JSON and arrays, with no pickle. See docs/saved-models.md."""

from catehal.storage.archive import read, write

__all__ = ["read", "write"]
