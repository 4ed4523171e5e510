#!/usr/bin/env python3
"""Weakens each non-relaxed memory ordering of the protocol in turn, and names a model that fails.

Exits with 1 if a weakening survives every model. Arguments, if any, select mutations by prefix,
as in `control.rs` or `hazard.rs:34`.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Iterator

ROOT = Path(__file__).resolve().parent.parent
PROTOCOL = ROOT / "left_rs/src/protocol"
WEAKER = {
    "Acquire": ["Relaxed"],
    "Release": ["Relaxed"],
    "AcqRel": ["Acquire", "Release"],
    "SeqCst": ["AcqRel"],
}
# Orderings that no model can catch, by a piece of their line, with the reason to keep each.
UNSEEN = {
    "Ordering::": "it publishes an address in a table of one process, which loom does not see",
    "store(POOLED": "it publishes a buffer made at set-up, which no model is large enough to need",
}


def mutations() -> Iterator[tuple[str, str]]:
    """Each value for LEFT_RS_WEAKEN, with its line of source."""
    for path in sorted(PROTOCOL.rglob("*.rs")):
        for number, line in enumerate(path.read_text().splitlines(), 1):
            code = line.split("//")[0].strip()
            if not code.startswith("use "):
                for order in re.findall(r"\b(?:" + "|".join(WEAKER) + r")\b", code):
                    for weaker in WEAKER[order]:
                        yield f"{path.name}:{number}:{order}:{weaker}", code


def build() -> str:
    command = "cargo test -p left-rs-loom-tests --no-run --message-format json".split()
    messages = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    built = (json.loads(line).get("executable") for line in messages.splitlines())
    return next(path for path in built if path)


def list_models(binary: str) -> list[str]:
    """In the order of their source, where the quick ones come first."""
    listed = subprocess.run([binary, "--list"], check=True, capture_output=True, text=True).stdout
    source = (ROOT / "loom-tests/src/models.rs").read_text()
    models = re.findall(r"^models::(\w+): test$", listed, re.MULTILINE)
    return sorted(models, key=lambda model: source.index(f"fn {model}("))


def first_failure(binary: str, models: list[str], mutation: str) -> tuple[str, str] | None:
    """The first model that fails under `mutation`, and what it said."""
    environment = os.environ | {"LEFT_RS_WEAKEN": mutation, "RUST_BACKTRACE": "0"}
    reached = False
    for model in models:
        command = [binary, "--exact", f"models::{model}", "--nocapture"]
        run = subprocess.run(command, env=environment, capture_output=True, text=True)
        reached |= "the weakened ordering was reached" in run.stderr
        if run.returncode != 0:
            if not reached:
                sys.exit(f"{model} fails with nothing weakened:\n{run.stderr}")
            said = re.search(r"panicked at .*\n(.*)", run.stderr)
            return model, said[1][:70] if said else "crashed"
    if not reached:
        print(f"no model reaches {mutation}")
    return None


def main() -> int:
    if {"-h", "--help"} & set(sys.argv):
        print(__doc__)
        return 0
    binary = build()
    models = list_models(binary)
    survivors = 0
    for mutation, code in mutations():
        if not mutation.startswith(tuple(sys.argv[1:]) or ""):
            continue
        reason = next((why for piece, why in UNSEEN.items() if piece in code), None)
        if reason:
            print(f"{mutation}  {code}\n    not modelled: {reason}", flush=True)
            continue
        failure = first_failure(binary, models, mutation)
        verdict = "caught by {}: {}".format(*failure) if failure else "SURVIVED"
        print(f"{mutation}  {code}\n    {verdict}", flush=True)
        survivors += failure is None
    print(f"{survivors} survived")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
