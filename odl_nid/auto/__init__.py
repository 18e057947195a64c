"""From what a user asks for to a pipeline: the corrections, the noise model and the plan."""
