"""Classes of immunity, `susceptible` among them. The numbers are those of the equations in docs/method.md.

| File | Job |
|---|---|
| arrays.py | What the kernel is given, its scratch, and the sum of a class's entries |
| paths.py | The choice between the two paths |
| phases.py | The short path, whole: (14) to (16). Read this first. |
| step.py | The general path's step from start to end. The files below are its parts. |
| infection.py | Who is infected from a class: (6) to (9) |
| transitions.py | Who moves between classes: (10) to (12) |
| residence.py | A class's people by their time in it: the sums of (7), and (13) |
| ageing.py | What changes when people age: (18) |
| drawn.py | What changes when infections are drawn |
"""
