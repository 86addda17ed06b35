"""From a call to a result: options, the plan, chunks, attempts, executors and reporting."""
