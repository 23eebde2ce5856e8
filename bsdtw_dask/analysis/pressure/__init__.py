"""Blood pressure from pulse shape (Pielmus et al. 2020)."""
