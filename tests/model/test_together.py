"""Every feature with every other: each pair is in one of these studies, or is refused by name."""

import numpy as np
import pytest
from support import error, gamma, simple, uniform

import ensemble
from ensemble import InputError, theory
from kernels.vectors import packed

SIZES = {"a": {"young": 4e6, "old": 1e6}, "b": {"young": 1e6, "old": 2e6}}
FEATURES = {
    "stages": {
        "disease.generation_interval": None,
        "stages.ill": {
            "infectiousness": 1,
            "to": {"dead": {"probability": 0.1, "after": gamma(6, 3)}, "done": {"after": gamma(6, 3)}},
        },
        "stages.done": {},
        "stages.dead": {"mixes": False},
    },
    "given R": {"disease.r0": None, "disease.r_effective": "1.5 - t / 100"},
    "walk": {
        "parameters.drift": {"dist": "walk", "every": 10, "sd": 0.1},
        "interventions.mood": {"start": 20, "groups": {"old": "exp(drift)"}},
    },
    "trigger": {
        "interventions.brake": {"factor": 0.8, "when": {"series": "ward_new", "over": 7, "above": 900, "delay": 20}}
    },
    "periods": {"interventions.holidays": {"layers": {"away": 0.8}, "periods": [[22, 26], [30, 33]]}},
    "doses": {"interventions.shield": {"coverage": {"points": [[10, 0], [40, 0.3]]}, "efficacy": 0.8}},
    "imports": {"interventions.visitors": {"imports": 100}},
    "timed": {"outcomes.ward.probability": "0.1 - t / 1000"},
    "follows": {"outcomes.icu": {"follows": "ward", "probability": "share", "enter": gamma(2, 2)}},
    "cases": {"initial": {"incidence": None, "cases": 20_000}},
    "observation": {"observations.seen": {"series": "ward_new", "period": 7}},
    "regions": {"population.size": {"young": None, "old": None, "regions": SIZES}},
    "travel": {"mobility.travellers": [[0, 1e5], [2e5, 0]], "interventions.ban": {"start": 15, "travel": 0.5}},
    "immunity": {
        "immunity.partly": {"initial": 0.2, "protection": "0.6 * exp(-tau / 50)", "risk": {"ward": 0.5}},
        "interventions.campaign": {"coverage": "t / 200", "into": "partly"},
    },
    "noise": {"noise": {"replicates": 1, "dispersion": 2}},
    "flows": {"outcomes.tested": {"flow_in": "0.1 * exp(-tau / 2)"}},
}

# These go with every feature but a given R and flows.
RIVALS = {
    "strains": {"first": {}, "second": {"r0_ratio": 1.2, "pace": "1 + share", "risk": {"dead": 2}}},
    "initial.strains": {"second": 0.3},
    "interventions.visitors.strain": "second",
    "interventions.shield.efficacy": {"strains": {"second": "share"}, "others": 0.8},
    "immunity.partly.protection": {"strains": {"second": "0.4 * exp(-tau / 20)"}, "others": 0.6},
    "demography": {"births": 300, "widths": [2000], "deaths": 1e-4},
}


def study_with(*features, **sections):
    study = simple(
        time={"days": 42},
        population={"size": SIZES["a"]},
        contacts={"home": [[3, 0.5], [1, 2]], "away": [[8, 1], [2, 3]]},
        parameters={"share": uniform(0.1, 0.3)},
        outcomes={"ward": {"probability": 0.1, "enter": gamma(5, 3), "stay": gamma(4, 2)}},
        initial={"incidence": 5000},
        design={"members": 3},
        **sections,
    )
    changes = {key: value for name in features for key, value in FEATURES[name].items()}
    if changes.pop("population.size", None):
        study = study.replace(population={"size": {"regions": SIZES}})
    return study.update(changes)


def all_but(*left_out):
    return [name for name in FEATURES if name not in left_out]


@pytest.fixture
def poisoned_memory(monkeypatch):
    """Fill fresh memory with NaN, so that nothing can be read before it is written."""
    allocated = packed._allocated

    def poisoned(allocate, *rest):
        return allocated(
            (lambda size, dtype: np.full(size, np.nan, dtype)) if allocate is np.empty else allocate, *rest
        )

    monkeypatch.setattr(packed, "_allocated", poisoned)


def test_strains_and_demography_work_with_the_rest(poisoned_memory):
    runs = ensemble.run(study_with(*all_but("flows", "given R")).update(RIVALS))
    people = sum(runs[name] for name in ("susceptible", "infected", "removed", "protected", "partly"))
    assert error(people - runs["dead"], runs["population"]) < 1e-9
    assert error(runs["infections_of_first"] + runs["infections_of_second"], runs["infections"]) < 1e-12
    assert error(runs["density"].sum("tau"), runs["infected"]) < 1e-9
    assert runs.attrs["error_estimate"] < 1e-3 and np.isfinite(runs["r_effective"]).all()
    assert ensemble.replay(runs, 2)["seen"].equals(runs["seen"][:, [2]])


@pytest.mark.parametrize(
    "features",
    [all_but("flows"), all_but("flows", "noise"), all_but("immunity", "cases", "noise")],
    ids=["noise", "immunity", "flows"],
)
def test_features_work_together(features, poisoned_memory):
    runs = ensemble.run(study_with(*features))
    people = sum(runs[name] for name in ("susceptible", "infected", "removed", "protected", "partly") if name in runs)
    assert np.allclose(people, [list(by_group.values()) for by_group in SIZES.values()], rtol=1e-10)
    assert error(runs["r_effective"][0, 0, :20, 0], 1.5 - np.arange(20) / 100) < 1e-6
    assert error(runs["density"].sum("tau"), runs["infected"]) < 1e-9
    assert runs.attrs["step"] >= 0.5 and runs.attrs["error_estimate"] < 1e-3 and runs["brake_active"].any()
    assert ensemble.replay(runs, 2)["seen"].equals(runs["seen"][:, [2]])


@pytest.mark.parametrize("other, named", [("immunity", "immunity"), ("cases", "initial.cases")])
def test_flows_refuse_by_name(other, named):
    with pytest.raises(InputError, match=f"flow_in.*{named}"):
        study_with("flows", other)


@pytest.mark.parametrize(
    "features, named",
    [
        (["immunity"], "immunity"),
        (["noise"], "noise"),
        (["cases"], "cases"),
        (["timed"], "probability"),
        (["regions", "travel"], "mobility|region"),
    ],
)
def test_published_schemes_refuse_by_name(features, named):
    with pytest.raises(InputError, match=f"nonstandard.*({named})"):
        ensemble.run(study_with(*features, solver={"method": "nonstandard"}))


@pytest.mark.parametrize("feature", ["immunity", "noise", "regions"])
def test_optimize_refuses_by_name(feature):
    with pytest.raises(InputError, match=feature[:6]):
        ensemble.optimize(study_with(feature))


def test_theory_refuses_by_name():
    with pytest.raises(InputError, match="immunity"):
        theory.final_size(study_with("immunity"))
    with pytest.raises(InputError, match="region"):
        theory.r0(study_with("regions"))
