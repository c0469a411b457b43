"""Store the answers of the jmboost that is installed: `python -m release.record`, with `tests` on the path."""

import json

from .program import CHAPTERS, FOLDER, run, signatures


def record(folder, chapters, calls):
    (folder / "stored").mkdir()
    lines = [f"{json.dumps(call)}: {json.dumps(arguments)}" for call, arguments in calls.items()]
    (folder / "stored" / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for chapter in chapters:
        run(chapter).write(folder / "stored" / f"{chapter.__name__}.json")


if __name__ == "__main__":
    record(FOLDER, CHAPTERS, signatures())
