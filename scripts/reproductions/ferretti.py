"""Ferretti et al. (2020): isolation on symptoms does not hold their disease, and tracing at once does."""

import numpy as np
from common import solve

import ensemble
from ensemble import theory

PUBLISHED = {0: 1.159, 0.27: 0.946, 0.45: 0.805}  # a generation's growth by their equation, for each share traced


def policy(traced, delay=0):
    symptoms = {"after": {"dist": "lognormal", "meanlog": 1.644, "sdlog": 0.363}, "probability": 0.9375}
    return ensemble.Study(
        time={"days": 60},
        population={"size": 1e12},
        disease={"r0": 2, "generation_interval": {"dist": "weibull", "shape": 2.826, "scale": 5.665}},
        initial={"incidence": 100},
        interventions={
            "symptoms": {"isolate": symptoms, "factor": 0},
            "tracing": {"trace": {"of": ["symptoms"], "share": traced, "delay": delay}, "factor": 0},
        },
    )


def isolation_and_tracing(figure):
    by_share, over_time = figure.subplots(1, 2)
    shares = np.linspace(0, 1, 11)
    for delay in range(4):
        growth = [theory.reproduction_number(policy(share, delay)) for share in shares]
        by_share.plot(
            100 * shares, growth, label=f"after {delay} days".replace("1 days", "1 day") if delay else "at once"
        )
    by_share.plot(100 * np.array(list(PUBLISHED)), list(PUBLISHED.values()), "ko", label="their equation")
    by_share.axhline(1, color="grey", linewidth=0.5)
    by_share.set(xlabel="contacts traced (%)", ylabel="growth in a generation")
    by_share.legend()
    for share, published in PUBLISHED.items():
        run = solve(policy(share))
        over_time.semilogy(run["time"][1:], run["infections"][1:], label=f"{share:.0%} traced at once")
        yield (
            f"With {share:.0%} of contacts traced at once, a generation grows by {published} (Ferretti et al.)",
            f"{theory.reproduction_number(policy(share)):.3f}; in a run, R(t) settles at {run['r_effective'][-1]:.3f}",
        )
    over_time.set(xlabel="day", ylabel="new infections")
    over_time.legend()
