"""From a request to jobs: which sources there are, which form sets, and what is due. It runs in
the coordinator, and decodes no source."""
