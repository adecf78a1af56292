"""The spin engines. Each has `prepare(setup, runs)`, which gives a `Job`."""
