"""What demography and strains cost, on one core: python benchmarks/populations.py"""

import inputs
from harness import seconds_per_member, show

MEMBERS = 128
plain = inputs.two_years()
STUDIES = {
    "three classes": inputs.with_classes(plain),
    "three classes, with fading protection": inputs.with_fading(plain),
    "no classes": plain,
}


def in_turns(*studies):
    turns = [[seconds_per_member(study, MEMBERS, repeats=2) for study in studies] for _ in range(2)]
    return [min(times) for times in zip(*turns, strict=True)]


STRAINS = (2, 4, 16)
show("Study", "ms a member", "With demography", *(f"{count} strains, over {count} times it" for count in STRAINS))
for label, study in STUDIES.items():
    rivals = [inputs.with_strains(study, count) for count in STRAINS]
    alone, living, *with_strains = in_turns(study, inputs.with_demography(study), *rivals)
    per_strain = (f"{seconds / alone / count:.2f}" for seconds, count in zip(with_strains, STRAINS, strict=True))
    show(label, f"{1e3 * alone:.2f}", f"{living / alone:.2f}", *per_strain)
