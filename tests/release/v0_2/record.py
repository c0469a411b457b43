"""Store the answers of the jmboost that is installed: `python -m release.v0_2.record`, with `tests` on the path."""

import json

from ..program import run
from .program import CHAPTERS, FOLDER, signatures

if __name__ == "__main__":
    (FOLDER / "stored").mkdir()
    lines = [f"{json.dumps(call)}: {json.dumps(arguments)}" for call, arguments in signatures().items()]
    (FOLDER / "stored" / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for chapter in CHAPTERS:
        run(chapter).write(FOLDER / "stored" / f"{chapter.__name__}.json")
