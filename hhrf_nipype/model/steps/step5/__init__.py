"""Step 5: choose templates, solve for each condition's curve under a prior, and read it."""
