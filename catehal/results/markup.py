"""The templates, which escape every value that they are given."""

from functools import cache
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from catehal.runtime.wording import printable


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=ChoiceLoader([PackageLoader("catehal.results"), PackageLoader("catehal.report")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["printable"] = printable
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)
