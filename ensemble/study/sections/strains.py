"""The `[strains]` section: how each strain differs from the reference infection of `[disease]`."""

from pydantic import StrictStr

from ensemble.section import Section
from ensemble.study.values.delays import Delay
from ensemble.study.values.fields import Number, PerGroup


class Strain(Section):
    r0_ratio: Number = 1.0
    generation_interval: Delay | None = None
    removal: Delay | None = None
    recovery: StrictStr | None = None
    pace: Number | None = None
    risk: dict[str, PerGroup] = {}
