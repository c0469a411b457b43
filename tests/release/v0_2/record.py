"""Store the answers of the jmboost that is installed: `python -m release.v0_2.record`, with `tests` on the path."""

from ..record import record
from .program import CHAPTERS, FOLDER, signatures

if __name__ == "__main__":
    record(FOLDER, CHAPTERS, signatures())
