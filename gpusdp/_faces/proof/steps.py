"""A result's steps: JSON text that lists faces, each of the problem that the one before leaves."""

import json
from typing import Any, NamedTuple

from .constraint_face import ConstraintFace
from .face import Face
from .fixed_face import FixedFace
from .slack_face import SlackFace

KINDS: dict[str, type[Face]] = {
    ConstraintFace.name: ConstraintFace,
    FixedFace.name: FixedFace,
    SlackFace.name: SlackFace,
}


def steps_text(face: Face, later: str) -> str:
    """With the text of the faces that follow, if any."""
    return json.dumps([{"by": face.name, "rounds": face.rounds}, *json.loads(later or "[]")])


class Steps(NamedTuple):
    kind: type[Face]
    rounds: list[list[Any]]
    later: str

    @classmethod
    def parse(cls, text: str) -> "Steps":
        try:
            first, *later = json.loads(text)
            rounds = [list(each) for each in first["rounds"]]
            return cls(KINDS[first["by"]], rounds, json.dumps(later) if later else "")
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"the result's steps are not as gpusdp writes them: {text!r:.60}"
            ) from None

    def replay(self, face: Face) -> bool:
        """Whether the first face's steps hold. They narrow `face`, which is of their kind."""
        return all(map(face.take, self.rounds))
