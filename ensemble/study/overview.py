"""A study in a few lines, for a notebook and for the report."""

from typing import Any

from ensemble.errors import listed
from ensemble.study.definition import Definition
from ensemble.study.sections.sweep import settings_in
from ensemble.study.values.walking import plain


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _pairs(values: dict[str, Any]) -> list[str]:
    return [f"{key} {_shown(value)}" for key, value in values.items()]


def prior_text(prior: Any) -> str:
    written = plain(prior)
    return ", ".join([written.pop("dist"), *_pairs(written)])


def facts(study: Definition, members: int | None = None) -> list[tuple[str, str]]:
    """Return a study's headings, each with one or more lines of text. `members` stands in for the study's number."""
    spec, sampler = study.spec, study.sampler
    tabled = dict.fromkeys(label.partition("[")[0] for label in sampler.columns)
    priors = [f"{name}: {prior_text(prior)}" for name, prior in sampler.priors.items() if name not in tabled]
    if tabled:
        priors.append(f"{listed(tabled, 20)}: from a table of draws")
    scenarios = [
        f"{name}: {', '.join([*scenario.interventions, *_pairs(scenario.parameters)]) or 'no intervention'}"
        for name, scenario in spec.scenarios.items()
    ]
    swept = [f"{name}: {listed(map(_shown, settings), 12)}" for name, settings in settings_in(spec.sweep).items()]
    rows = [
        ("Period", f"{spec.time.days:g} days" + (f" from {spec.time.start}" if spec.time.start else "")),
        ("Groups", listed(study.groups, 24)),
        (
            "Regions",
            listed(map(spec.population.name_of, spec.regions), 24) + (", joined by travel" if spec.mobility else ""),
        ),
        ("Immunity", listed(spec.immunity, 24)),
        ("Strains", listed(spec.strains, 24)),
        ("Demography", "births, ageing and deaths" if spec.demography else ""),
        ("Observations", listed(spec.observations, 24)),
        ("Chance", f"{spec.noise.replicates:,} replicates of each draw" if spec.noise else ""),
        ("Stages and outcomes", listed([*spec.stages, *spec.outcomes], 24)),
        ("Members", f"{members or study.members:,} in each scenario ({spec.design.method} design)"),
        ("Scenarios", "\n".join(scenarios)),
        ("Swept", "\n".join(swept)),
        ("Uncertain", "\n".join(priors) or "nothing"),
    ]
    return [(heading, text) for heading, text in rows if text]
