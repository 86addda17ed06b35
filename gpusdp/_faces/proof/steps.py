"""A result's `steps`: a JSON list of faces, each of the problem reduced by those before it."""

import json
from typing import Any, NamedTuple

from .constraint_face import ConstraintFace
from .face import Face
from .fixed_face import FixedFace
from .slack_face import SlackFace

KINDS: dict[str, type[Face]] = {kind.name: kind for kind in (ConstraintFace, FixedFace, SlackFace)}


def steps_text(face: Face, later: str) -> str:
    """Returns the JSON for this face, followed by the faces in the JSON `later`, if any."""
    return json.dumps([{"by": face.name, "rounds": face.rounds}, *json.loads(later or "[]")])


class Steps(NamedTuple):
    """The first face of a result's `steps`, parsed, and the JSON of the later faces."""

    kind: type[Face]
    rounds: list[list[Any]]
    later: str

    @classmethod
    def parse(cls, text: str) -> Steps:
        try:
            first, *later = json.loads(text)
            rounds = [list(each) for each in first["rounds"]]
            return cls(KINDS[first["by"]], rounds, json.dumps(later) if later else "")
        except ValueError, KeyError, TypeError:
            raise ValueError(
                f"the result's steps are not as gpusdp writes them: {text!r:.60}"
            ) from None

    def replay(self, face: Face) -> bool:
        """Narrows a new face of this `kind` by the rounds, and returns whether they all hold."""
        return all(map(face.take, self.rounds))
