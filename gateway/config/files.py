"""The files that a policy file names."""

import glob
import os
from dataclasses import dataclass, field
from pathlib import Path

from gateway.config.nodes import Node
from gateway.config.plans import TEST_SUFFIX
from gateway.config.problems import ConfigError
from gateway.config.reader import parse_yaml, read_text
from gateway.config.schema import Conformer


def matching(pattern: str) -> list[Path]:
    """As a shell would: without hidden files, which editors and Kubernetes leave beside the real ones."""
    names = glob.glob(pattern, recursive=True)  # noqa: PTH207
    return sorted(Path(name) for name in names if not name.endswith(TEST_SUFFIX))


@dataclass(slots=True)
class Files:
    main: Path
    conformer: Conformer
    sources: list[Path] = field(default_factory=list)
    wanted: list[str] = field(default_factory=list)  # glob patterns for all that was looked for, found or not

    def locate(self, name: str) -> Path:
        return self.main.parent / os.path.expanduser(name)  # noqa: PTH111 (Path's raises on an unknown user)

    def existing(self, node: Node) -> Path:
        """A certificate or key, which an offline tool has no use for and may not have been given."""
        path = self.locate(node.meaning)
        if not self.conformer.offline:
            self._find(path, node)
        return path

    def policies_in(self, path: Path, named_by: Node) -> Node | None:
        """The `policies` of a plan or included file; None if they could not be read."""
        if not self._find(path, named_by):
            return None
        self.sources.append(path)
        errors = self.conformer.report.errors
        try:
            document = parse_yaml(read_text(path), path, errors)
        except ConfigError as error:
            errors.extend(error.problems)
            return None
        return self.conformer.conform(document, "policy_file").section("policies")

    def included(self, include: Node) -> list[Node]:
        found: dict[Path, Node] = {}
        for item in include.each():
            if not any(magic in item.meaning for magic in "*?["):
                found.setdefault(self.locate(item.meaning), item)
                continue
            pattern = str(Path(glob.escape(str(self.main.parent)), item.meaning))
            self.wanted.append(pattern)
            paths = [path for path in matching(pattern) if path != self.main]
            if not paths:
                item.warn(f"no file matches {item.shown}")
            found = found | {path: item for path in paths if path not in found}
        return [policies for path, item in found.items() if (policies := self.policies_in(path, item))]

    def _find(self, path: Path, named_by: Node) -> bool:
        self.wanted.append(glob.escape(str(path)))
        exists = os.path.isfile(path)  # noqa: PTH113 (Path's raises on a forbidden folder)
        if not exists:
            named_by.error(f"{named_by.shown} is not a file; paths are relative to {self.main.parent}")
        return exists
