"""Keeps the import paths of earlier releases working. Nothing in Millpond itself uses them.

An old module is made when it is first imported, from the objects of the module that replaced it. So
`isinstance`, `except` and old pickles work across the two paths. No row may ever be removed.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MODULES: dict[str, tuple[str | None, dict[str, str]]] = {
    # Old module: (new module, {old name: new name}). None is a package that only held other old modules.
    "cli.backup": (None, {}),
    "cli.backup.check": ("tools.backup.check", {}),
    "cli.backup.files": ("tools.backup.files", {}),
    "cli.backup.format": ("tools.backup.format", {"Listed": "ManifestEntry"}),
    "cli.backup.meter": ("tools.progress", {"Meter": "ProgressMeter"}),
    "cli.backup.restore": ("tools.backup.restore", {}),
    "cli.backup.retries": ("tools.retries", {}),
    "cli.backup.take": ("tools.backup.take", {}),
    "cli.browser": ("client.browse", {}),
    "cli.client": ("client.client", {}),
    "cli.editor": ("client.edit", {}),
    "cli.feed": ("client.events", {}),
    "cli.importing": (None, {}),
    "cli.importing.clusters": ("tools.importing.from_cluster", {}),
    "cli.importing.report": ("tools.importing.report", {"Arrival": "ImportedRepository"}),
    "cli.importing.single": ("tools.importing.from_repository", {}),
    "cli.importing.stores": ("tools.importing.object_dirs", {}),
    "cli.importing.trees": ("tools.importing.from_directory", {}),
    "cli.results": ("client.results", {}),
    "cluster.state.contents": ("cluster.state.export", {"Consignment": "RepositoryExport"}),
    "router.api.models": ("cluster.api.models", {"Answer": "Response"}),
    "router.browse": (None, {}),
    "router.browse.models": ("cluster.api.browse", {"Answer": "Response"}),
    "router.edits": (None, {}),
    "router.edits.models": ("cluster.api.edits", {"Answer": "Response"}),
    "router.events.models": ("cluster.api.events", {"Answer": "Response"}),
}
_PREFIX = "millpond."


class _OldModules:
    """A finder and loader for `sys.meta_path`. It skips importlib's base classes, which are slow to load."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX) or name.removeprefix(_PREFIX) not in _MODULES:
            return None
        new_module, _ = _MODULES[name.removeprefix(_PREFIX)]
        return ModuleSpec(name, self, is_package=new_module is None)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """None asks for an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        new_module, new_names = _MODULES[module.__name__.removeprefix(_PREFIX)]
        if new_module is None:
            return
        contents = vars(import_module(_PREFIX + new_module))
        public = {name: contents[name] for name in contents if name == "__all__" or not name.startswith("_")}
        vars(module).update(public, **{old: contents[new] for old, new in new_names.items()})


def install() -> None:
    # Last, so that only an import that would otherwise fail gets here.
    sys.meta_path.append(_OldModules())
