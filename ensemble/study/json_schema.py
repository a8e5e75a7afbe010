"""A JSON Schema of the study file, for editors. It is made from the same classes that check a study."""

import datetime
import types
import typing
from typing import Annotated, Any, Literal

from pydantic.fields import FieldInfo

from ensemble.readers.shapes.draws import DrawSource
from ensemble.readers.shapes.groups import GroupSource
from ensemble.readers.shapes.matrices import MatrixSource
from ensemble.readers.shapes.series import DelaySource, PeriodSource
from ensemble.readers.shapes.travellers import TravellerSource
from ensemble.readers.tables.source import CurveSource, GroupCurveSource, ObservedSource
from ensemble.section import OneOf, Section
from ensemble.study.reading import REQUIRED
from ensemble.study.sections.design import Design
from ensemble.study.sections.fitting import DateRange
from ensemble.study.sections.observations import Data
from ensemble.study.sections.population import Layer, Population
from ensemble.study.sections.settings import Metric, Time
from ensemble.study.sections.sweep import Range
from ensemble.study.spec import Spec
from ensemble.study.values.delays import Distribution, Hazard
from ensemble.study.values.fields import Reads
from ensemble.study.values.priors import Prior

Schema = dict[str, Any]
_TYPES = {str: "string", float: "number", int: "integer", bool: "boolean", datetime.date: "string"}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_BOUNDS |= {"min_length": "minItems", "max_length": "maxItems"}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _either(*forms: Schema, description: str | None = None) -> Schema:
    return {"anyOf": list(forms)} | ({"description": description} if description else {})


def _list_of(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def _table_of(values: Schema) -> Schema:
    return {"type": "object", "additionalProperties": values}


def _table_with(keys: dict[str, Schema], *required: str) -> Schema:
    """Return the schema of a table that may have only some keys, and must have those that are `required`."""
    return {"type": "object", "properties": keys, "required": list(required), "additionalProperties": False}


def _schema_of(hint: Any, *marks: Any) -> Schema:
    """Return the schema of a type hint. `marks` are its annotations, such as bounds or a `Reads`."""
    origin, inner = typing.get_origin(hint), typing.get_args(hint)
    marks = tuple(
        constraint for mark in marks for constraint in (mark.metadata if isinstance(mark, FieldInfo) else [mark])
    )
    if reads := next((mark for mark in marks if isinstance(mark, Reads)), None):
        return _ref(reads.definition)
    if choices := next((mark for mark in marks if isinstance(mark, OneOf)), None):
        return {"enum": list(choices.table)}
    if origin is Annotated:
        return _schema_of(inner[0], *inner[1:], *marks)
    if origin in (types.UnionType, typing.Union):
        forms = [_schema_of(form, *marks) for form in inner if form is not types.NoneType]
        return forms[0] if len(forms) == 1 else _either(*forms)
    if origin is Literal:
        return {"enum": list(inner)}
    bounds = {word: getattr(mark, name) for mark in marks for name, word in _BOUNDS.items() if hasattr(mark, name)}
    if origin in (list, dict):
        return _list_of(_schema_of(inner[0])) | bounds if origin is list else _table_of(_schema_of(inner[1]))
    return {"type": _TYPES[hint]} | bounds if hint in _TYPES else _table(hint)


def _table(*sections: type[Section], **forms: Schema) -> Schema:
    """Return the schema of a table with the keys of some sections, of which only the first can require any.

    `forms` are the schemas of keys that are written otherwise than their type hints say.
    """
    fields = {
        field.alias or key: field for section in reversed(sections) for key, field in section.model_fields.items()
    }
    keys = {
        key: forms.get(key) or _schema_of(field.annotation, *field.metadata) for key, field in fields.items()
    } | forms
    required = [field.alias or key for key, field in sections[0].model_fields.items() if field.is_required()]
    return _table_with(keys, *required)


def _file(*sections: type[Section], **forms: Schema) -> Schema:
    """Return the schema of a table that names a data file, with the keys of `sections` and those of every file."""
    loose = {"rows": {"type": ["array", "string"]}, "exclude": {"type": ["array", "object", "string", "number"]}}
    loose["missing"] = {"type": ["array", "string", "number"]}
    regional = {"region": {"type": ["string", "integer"]}, "others": {}}
    return _table(*sections, **loose, **regional | forms)


def _by_strain(value: Schema) -> Schema:
    """Return the schema of `{ strains = { NAME = ... }, others = ... }`, from that of one strain's value."""
    return _table_with({"strains": _table_of(value), "others": value}, "strains")


def _definitions() -> dict[str, Schema]:
    """Return the schema of each form of value, by the name that `Reads` gives it."""
    number = _ref("number")
    pair = _list_of(_ref("day")) | {"minItems": 2, "maxItems": 2}
    points = _table_with({"points": _list_of(pair), "hold": {"type": "boolean"}}, "points")
    by_label = _table_of(number) | {"not": {"required": ["file"]}}
    matrix = _either(_list_of(_list_of(number)), _table_of(_ref("per_group")))
    layer = _either(number, _list_of(_list_of(number)), _table_of(by_label), _table(Layer, matrix=matrix))
    regional = _table_with({"regions": {"type": "object"}, "others": {}}, "regions")
    plain = {"type": ["number", "string"]}
    curve = _ref("curve")
    texts = _list_of({"type": "string"})
    curves = _either(_list_of(curve), _table_of(curve) | {"not": {"required": ["file"]}}, _file(GroupCurveSource))
    inline_data = _table(Data, x=_list_of(plain), as_of=_list_of(plain))
    return {
        "number": _either(plain, regional, _file(GroupSource), description="A number, or an expression of parameters."),
        "day": _either(number, description="A day or a date, or an expression."),
        "date": {"type": "string", "description": "A date, like 2020-09-01."},
        "cube": {"type": ["boolean", "integer"], "description": "Whether to keep cubes, or for how many members."},
        "per_group": _either(
            number, _list_of(number), by_label, _file(GroupSource), description="One number, or one for each group."
        ),
        "curve": _either(number, points, _file(CurveSource), description="A number, an expression, points or a file."),
        "per_group_or_curve": _either(_ref("per_group"), curve, curves),
        "names_or_curves": _either(texts, curves, regional),
        "periods": _either(_list_of(pair), {"type": "string"}, _file(PeriodSource), regional),
        "period": _either({"type": "number", "exclusiveMinimum": 0}, {"enum": ["since_last"]}),
        "weekday": _either({"type": "boolean"}, _list_of(number)),
        "data": _either({"type": "string"}, _file(ObservedSource), inline_data),
        "classes": _either({"type": "string"}, _table_of(curve), description="A class, or a table of shares."),
        "per_strain_and_group": _either(_ref("per_group"), _by_strain(_ref("per_group"))),
        "per_strain_group_or_curve": _either(_ref("per_group_or_curve"), _by_strain(_ref("per_group_or_curve"))),
        "dates": _either(_list_of(_ref("day")), _table(DateRange)),
        "travellers": _either({"type": "string"}, _file(TravellerSource), matrix),
        "delay": _either(
            _table(Distribution), _table(Hazard), {"type": "string"}, points, _file(DelaySource),
            description="A distribution, a hazard, or a density in tau.",
        ),
        "layer": _either(layer, _file(MatrixSource, scale=number, reciprocal={"type": "boolean"})),
    }  # fmt: skip


def json_schema() -> Schema:
    ages = _list_of({"type": ["number", "string"]})
    hints = typing.get_type_hints(Spec, include_extras=True)
    written = {
        "time": _table(Time, days=_ref("day")),
        "population": _table(
            Population,
            size=_ref("per_group"),
            groups=ages,
            names={"type": ["object", "string"]},
        ),
        "contacts": _table_of(_ref("layer")),
        "parameters": _table_of(_either(_ref("day"), _table(Prior))),
        "by_region": _table_of(_table_of(_ref("number"))),
        "metrics": _table_of(_either({"type": "string"}, _table(Metric))),
        "sweep": _table_of(_either(_list_of(_ref("day")), _table(Range))),
        "design": _file(Design, DrawSource),
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A tsi-ensemble study",
        **_table_with({name: written.get(name) or _schema_of(hint) for name, hint in hints.items()}, *REQUIRED),
        "definitions": _definitions(),
    }
