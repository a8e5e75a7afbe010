"""The classes of immunity.

| File | Job |
|---|---|
| classes.py | Each class's protection, risks and exits |
| campaigns.py | The doses that move people between classes |
| strata.py | The infected, by their strain, the class that they came from and their risks |
| cells.py | A class's people, in cells of the time since they entered it |
| phases.py | The same people in phases, where every exit is Erlang |
"""
