"""A study in a few lines, for a notebook and for the report."""

from typing import Any

from ensemble.errors import listed
from ensemble.study import names
from ensemble.study.definition import Definition
from ensemble.study.reading import plain


def _pairs(values: dict[str, Any]) -> list[str]:
    return [f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}" for key, value in values.items()]


def prior_text(prior: Any) -> str:
    written = plain(prior)
    return ", ".join([written.pop("dist"), *_pairs(written)])


def facts(study: Definition, members: int | None = None) -> list[tuple[str, str]]:
    """Headings, each with one or more lines of text."""
    spec, sampler = study.spec, study.sampler
    priors = [f"{name}: {prior_text(prior)}" for name, prior in sampler.priors.items()]
    priors += [f"{listed(sampler.table, 20)}: from a table of draws"] * bool(sampler.table)
    scenarios = [
        f"{name}: {', '.join([*each.interventions, *_pairs(each.parameters)]) or 'no intervention'}"
        for name, each in spec.scenarios.items()
    ]
    found = [
        ("Period", f"{spec.time.days:g} days" + (f" from {spec.time.start}" if spec.time.start else "")),
        ("Groups", listed(study.groups, 24)),
        ("Stages and outcomes", listed(names.compartments(spec), 24)),
        ("Members", f"{members or study.members:,} in each scenario ({spec.design.method} design)"),
        ("Scenarios", "\n".join(scenarios)),
        ("Uncertain", "\n".join(priors) or "nothing"),
    ]
    return [(heading, text) for heading, text in found if text]
