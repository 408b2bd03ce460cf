"""Between OpenADR 3 and the broker's own terms, by meaning. Each translation returns what it lost."""
