"""The Percentile method of Colom and Buades, IPOL 2013."""
