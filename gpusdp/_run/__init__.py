"""From a call to a result: jobs, executors, faces, chunks and reporting."""
