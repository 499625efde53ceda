"""Zarr's ZipStore, which opens its file anew in each copy: in the mode "w", that empties it."""

from pathlib import Path
from typing import Any


def safe_to_copy(element: Any) -> Any:
    """Return a Zarr array or group whose store may be sent to workers."""
    import zarr
    from zarr.core.sync import sync

    store = element.store
    while isinstance(store, zarr.storage.WrapperStore):
        store = store._store
    if not isinstance(store, zarr.storage.ZipStore):
        return element
    if store.read_only or not store._is_open:
        copy: Any = zarr.storage.ZipStore(Path(store.path).resolve(), mode="r")
    else:
        # An archive has no directory until it is closed, so only this process can read it.
        content = sync(_content(store, element.path))
        copy = zarr.storage.MemoryStore(content, read_only=True)
    return zarr.open(copy, path=element.path, mode="r")


async def _content(store: Any, path: str) -> dict[str, Any]:
    from zarr.core.buffer import default_buffer_prototype

    keys = {key async for key in store.list_prefix(f"{path}/" if path else "")}
    return {key: await store.get(key, default_buffer_prototype()) for key in keys}
