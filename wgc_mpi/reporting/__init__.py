"""From the files of runs to one HTML page, with advice on stragglers."""
