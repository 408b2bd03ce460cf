"""An event in full and in no protocol's terms: what it holds, how it is checked, and what each site gets of it."""
