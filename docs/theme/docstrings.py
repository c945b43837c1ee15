"""A Griffe extension for the classes whose docstrings are put together when they are imported."""

import inspect

import griffe


class ComputedDocstrings(griffe.Extension):
    def on_class_members(self, *, cls, agent, **_):
        if "__doc__" in cls.members:
            text = inspect.getdoc(griffe.dynamic_import(cls.path))
            cls.docstring = griffe.Docstring(text, parent=cls, parser=agent.docstring_parser)
