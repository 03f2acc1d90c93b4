"""The `[labels]` table: the text that printed answers, plots and pages show in place of a name."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from policyopt.errors import InputError
from policyopt.problem.section import Section


@dataclass(frozen=True)
class Labels:
    """The labels by name. Call it with a name, or with one cell of a name, to get the text to show.

    >>> labels = Labels({"R": "recovered"})
    >>> labels("R"), labels("R[80+]"), labels("S")
    ('recovered', 'recovered[80+]', 'S')
    """

    texts: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, section: Section) -> "Labels":
        texts = {name: " ".join(section.text(name).split()) for name in section}
        for name, text in texts.items():
            if not text:
                raise InputError('must not be empty; give some words, such as "recovered"', section.at(name))
        return cls(texts)

    def __call__(self, name: str) -> str:
        own, bracket, cell = name.partition("[")
        return self.texts.get(name) or self.texts.get(own, own) + bracket + cell

    def in_words(self, name: str) -> str:
        """Its label, or else the name with spaces for its underscores."""
        return self(name) if self(name) != name else name.replace("_", " ")
