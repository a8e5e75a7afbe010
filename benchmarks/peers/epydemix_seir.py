"""The SEIR study that is given as JSON, in epydemix, at its default of one step a day."""

import json
import sys
import time

import numpy as np
from epydemix import EpiModel
from epydemix.population import Population

study, members = json.loads(sys.argv[1]), 20
people, contacts = np.array(study["population"]["size"]), sum(map(np.array, study["contacts"].values()))
population = Population()
population.add_population(people)
population.add_contact_matrix(contacts)
model = EpiModel(compartments=["S", "E", "I", "R"])
model.set_population(population)
model.add_transition("S", "E", "mediated", (study["disease"]["r0"] / 4 / np.linalg.eigvals(contacts).real.max(), "I"))
model.add_transition("E", "I", "spontaneous", 1 / 3)
model.add_transition("I", "R", "spontaneous", 1 / 4)
cases = np.round(study["initial"]["cases"] * people / people.sum())
start = {"S": people - cases, "E": cases, "I": 0 * cases, "R": 0 * cases}
times = []
for _ in range(3):
    began = time.perf_counter()
    model.run_simulations("2021-01-01", "2021-12-31", start, members)
    times.append(time.perf_counter() - began)
print(json.dumps({"seconds": min(times) / members}))
