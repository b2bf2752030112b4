"""HTTP: the API, metrics, the operations page, and enrolment."""
