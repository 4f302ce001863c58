"""The indexed store. docs/store.md specifies its format."""

from sparkmm.io.store.manifest import is_store
from sparkmm.io.store.opening import read
from sparkmm.io.store.writing import upgrade, write

__all__ = ["is_store", "read", "upgrade", "write"]
