"""What the user wrote: the study file, checked and with its data files read in."""
