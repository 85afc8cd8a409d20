"""Self-normalized importance sampling, after Niknejad, Bioucas-Dias and Figueiredo (arXiv 1807.03018)."""
