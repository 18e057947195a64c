"""ODL functionals: NID, TV, material levels, schedules and A-NID."""
