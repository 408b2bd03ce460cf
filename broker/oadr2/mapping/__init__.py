"""Between the wire's messages and the policy's values, which know nothing of each other. No I/O."""
