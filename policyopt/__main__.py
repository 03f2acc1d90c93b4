import sys

from policyopt.cli import run

if __name__ == "__main__":
    sys.exit(run())
