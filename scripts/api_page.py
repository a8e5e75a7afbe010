"""A griffe extension that gives the API page the same docstrings as `help`, which `checked` completes on import."""

import griffe

from ensemble.arguments import with_all_parameters


class AllParameters(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        is_checked = any(decorator.callable_path == "ensemble.arguments.checked" for decorator in func.decorators)
        if is_checked and func.docstring:
            names = [parameter.name for parameter in func.parameters]
            func.docstring.value = with_all_parameters(func.docstring.value, names, func.module.path)
