"""The other tools that policyopt is compared with, and how each is run and judged."""
