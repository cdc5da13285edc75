"""The commands that run in the foreground: a local cluster, a node or a router."""

import gc
from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="Its TOML file.", readable=False)
]


def up(
    directory: Annotated[
        Path | None,
        typer.Option(
            "--dir",
            metavar="DIR",
            envvar="MILLPOND_DIR",
            readable=False,
            help="Where it keeps its data. By default, ~/.local/share/millpond/local.",
        ),
    ] = None,
    nodes: Annotated[
        int | None,
        typer.Option(min=1, max=64, metavar="N", help="How many nodes: 3 at first, then as many as DIR has."),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=65535,
            metavar="N",
            help="The router's port: 8400 at first, then the one that DIR last had. 0 picks a free one.",
        ),
    ] = None,
    ssh_port: Annotated[
        int | None,
        typer.Option(
            min=1, max=65535, metavar="N", help="Its SSH port: by default the last one, 8422, or any."
        ),
    ] = None,
) -> None:
    """Run a whole cluster on this machine, until Ctrl-C."""
    from millpond.cli.local.directory import ClusterDirectory
    from millpond.cli.local.running_clusters import default_directory
    from millpond.cli.local.up import run

    run(ClusterDirectory(directory) if directory else default_directory(), nodes, port, ssh_port)


def node(file: ConfigFile = None) -> None:
    """Run one node. A variable such as MILLPOND_NODE_LISTEN overrides a setting."""
    gc.disable()  # For a faster start. The daemon enables it again once it is up.
    from millpond.cluster.config.settings import load
    from millpond.node.config import NodeConfig

    config = load(file, NodeConfig)

    from millpond.cluster.runtime.daemon import run
    from millpond.node.daemon import serve

    run(config.name, config.log_format, lambda: serve(config))


def router(file: ConfigFile = None) -> None:
    """Run one router. A variable such as MILLPOND_ROUTER_LISTEN overrides a setting."""
    gc.disable()  # For a faster start. The daemon enables it again once it is up.
    from millpond.cluster.config.settings import load
    from millpond.router.config import RouterConfig

    config = load(file, RouterConfig)

    from millpond.cluster.runtime.daemon import run
    from millpond.router.daemon import serve

    run("router", config.log_format, lambda: serve(config))
