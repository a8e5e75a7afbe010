"""Two models as compartments, in any array library. The last state of each is the day's infections."""


def slopes(problem, state, speed, contact_factor, dose_rate):
    """Return the rate of change of each state, each of which has a row for every group."""
    if "admitted" in problem:
        return _with_stages(problem, state, speed, contact_factor)
    return _with_classes(problem, state, speed, contact_factor, dose_rate)


def _with_stages(problem, state, speed, contact_factor):
    """Susceptible, and two phases each of being exposed, infectious and in hospital."""
    susceptible, e1, e2, i1, i2, h1, h2, _ = state
    exposed_speed, hospital_speed = speed * float(problem["exposed_pace"]), speed * float(problem["hospital_pace"])
    force = float(problem["imported_force"]) + contact_factor * (speed / 2) * (problem["mixing"] @ (i1 + i2))
    infections = force * susceptible
    return (
        -infections,
        infections - exposed_speed * e1,
        exposed_speed * (e1 - e2),
        exposed_speed * e2 - speed * i1,
        speed * (i1 - i2),
        float(problem["admitted"]) * speed * i2 - hospital_speed * h1,
        hospital_speed * (h1 - h2),
        infections,
    )


def _with_classes(problem, state, speed, contact_factor, dose_rate):
    """Susceptible, four phases of infection, three of recovery, vaccinated and waned."""
    susceptible, i1, i2, i3, i4, r1, r2, r3, vaccinated, waned, _ = state
    recovered_speed, vaccine_speed = float(problem["recovered_speed"]), float(problem["vaccine_speed"])
    force = float(problem["imported_force"]) + contact_factor * speed * (problem["mixing"] @ i4)
    from_susceptible = force * susceptible
    from_vaccinated = float(problem["vaccinated_open"]) * force * vaccinated
    from_waned = float(problem["waned_open"]) * force * waned
    infections = from_susceptible + from_vaccinated + from_waned
    return (
        -from_susceptible - dose_rate * susceptible,
        infections - speed * i1,
        speed * (i1 - i2),
        speed * (i2 - i3),
        speed * (i3 - i4),
        speed * i4 - recovered_speed * r1,
        recovered_speed * (r1 - r2),
        recovered_speed * (r2 - r3),
        dose_rate * (susceptible + waned) - from_vaccinated - vaccine_speed * vaccinated,
        recovered_speed * r3 + vaccine_speed * vaccinated - from_waned - dose_rate * waned,
        infections,
    )
