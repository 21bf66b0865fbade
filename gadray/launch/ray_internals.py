"""Every use of Ray's private interface. Check this module against Ray's source when its version changes.

It imports nothing of gadray's, so `gadray.pipeline` may use it too. Ray itself is imported only when needed.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

HEAD_RESOURCE = "node:__internal_head__"
"""A resource that only the head node has."""
WORKER_SETUP_MODULE = "ray._private.workers.setup_worker"
"""What Ray runs to start a worker, when it is given no script of ours."""


def start_node(head_address: str | None, worker_script: str | None, start_s: int, **parameters: Any) -> Any:
    """Start a Ray node without a dashboard, and return it. It is the head if `head_address` is None.

    `ray start` has no way to leave out the dashboard's process and the Ray Client's port.
    """
    # Ray takes this to mean that ray[default] is absent, and leaves out the agent's HTTP and metrics servers.
    sys.modules["ray.dashboard.optional_deps"] = None  # type: ignore[assignment]
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class NodeWithoutDashboard(Node):
        def start_api_server(self, **_: Any) -> None:
            pass

    head_config: dict[str, Any] = {
        "enable_metrics_collection": False,
        # Connecting would wait for these workers, and so for the fork server's imports.
        "enable_worker_prestart": False,
        "prestart_worker_first_driver": False,
        "worker_register_timeout_seconds": start_s,
    }
    settings = RayParams(
        gcs_address=head_address,
        include_dashboard=False,
        include_log_monitor=False,  # type: ignore[arg-type]
        no_monitor=True,
        setup_worker_path=worker_script,
        _system_config={} if head_address else head_config,
        **parameters,
    )
    return NodeWithoutDashboard(settings, head=not head_address, shutdown_at_exit=False, spawn_reaper=True)


def has_dead_process(node: Any) -> bool:
    """Return whether one of the processes of a node from `start_node` has ended."""
    return bool(node.dead_processes())


def node_runs_here() -> bool:
    """Return whether any Ray node runs on this machine."""
    from ray._private.services import find_node_ids

    return bool(find_node_ids())


def temporary_folder_option(folder: str) -> dict[str, Any]:
    """Return the argument of `ray.init` that keeps the driver's files in `folder`."""
    return {"_temp_dir": folder}


def reload_token() -> None:
    """Make Ray read its authentication variables again. It caches the first values that it saw."""
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def driver_overrides() -> Iterator[None]:
    """Override the settings that Ray read when it was imported, which the caller's script may have done long ago."""
    from ray._private import ray_constants, worker

    switched_off = (
        (ray_constants, "ENABLE_RAY_CLUSTER"),  # Replaces 127.0.0.1 with the LAN address.
        (ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV"),  # Under `uv run`, uploads the working directory.
        (worker, "_worker_logs_enabled"),  # Reports a lost worker on standard output, whatever log_to_driver says.
    )
    with ExitStack() as undo:
        for module, name in switched_off:
            undo.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, False)
        yield


@dataclass(frozen=True)
class WorkerCommand:
    """What Ray asks for when it starts a worker."""

    arguments: list[str]
    """The worker's script and its arguments."""
    variables: dict[str, str]
    can_fork: bool
    """False if the runtime environment could change what is imported, as a plug-in's task may ask for."""


def parse_worker_command(arguments: list[str]) -> WorkerCommand:
    from ray._private.runtime_env.context import RuntimeEnvContext
    from ray._private.workers import setup_worker
    from ray.tune.execution.class_cache import DEFAULT_ENV_VARS, ENV_VARS_TO_PROPAGATE

    options, rest = setup_worker.parser.parse_known_args(arguments)
    context = RuntimeEnvContext.deserialize(options.serialized_runtime_env_context or "{}")
    only_variables = vars(context) == vars(type(context)(env_vars=context.env_vars))
    new = {name for name, value in context.env_vars.items() if os.environ.get(name) != value}
    from_tune = new <= {*DEFAULT_ENV_VARS, *ENV_VARS_TO_PROPAGATE}
    return WorkerCommand(rest, context.env_vars, only_variables and from_tune)


def free_tune_actors(controller: Any) -> None:
    """End the actors of an interrupted Tuner. `controller` is what Tune passes to a scheduler."""
    controller._tune_controller._actor_manager.cleanup()
