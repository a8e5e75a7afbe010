"""What follows from the roles that sections declare."""

from dataclasses import replace

import pytest
from generator import recipe_of

from ensemble.study.roles import Declaration, Role
from ensemble.study.spec import SECTIONS
from ensemble.study.study import definition_of


def test_a_section_without_a_role_fails_at_once():
    with pytest.raises(TypeError, match=r"Spec\.weather must declare its role"):
        Declaration.of("weather", dict[str, float])


def test_a_fit_keeps_all_of_the_model_and_nothing_of_runs():
    features = ["travel", "immunity", "strains", "demography", "noise", "sweep", "metrics", "late_output", "stages"]
    spec = definition_of(recipe_of(features).study()).spec
    fitted = spec.as_fitted()
    changed = {name for name in SECTIONS if getattr(fitted, name) != getattr(spec, name)}
    assert changed == {"noise", "sweep", "metrics", "output", "design", "backtest"}
    assert spec.extensions()[:4] == ["[immunity]", "[mobility]", "[demography]", "[strains]"]
    assert replace(spec.without(Role.EXTENSION), noise=None).extensions() == []
