"""Dataclasses as plain documents.

Each caller spells out the names, so that renaming a field in the code cannot change the format.
"""

from typing import Any

Document = dict[str, Any]


class Fields:
    def __init__(self, names: dict[type, tuple[str, ...]]) -> None:
        self._names = names

    def pack(self, value: Any, **more: Any) -> Any:
        if value is None:
            return None
        return {name: getattr(value, name) for name in self._names[type(value)]} | more

    def unpack(self, kind: type, document: Document | None, **more: Any) -> Any:
        if document is None:
            return None
        stored = {name: document[name] for name in self._names[kind]}
        return kind(
            **{k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}, **more
        )
