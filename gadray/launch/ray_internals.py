"""Every use of Ray's private interface. Check this module against Ray's source when its version changes.

Where an interface has changed, each function falls back to Ray's ordinary behaviour if that is safe: workers are
then plain new interpreters. It imports nothing of gadray's, so `gadray.pipeline` may use it too.
"""

import inspect
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

SUPPORTED_RELEASES = ("2.59", "2.60", "2.61")
_FORKING_RELEASES = ("2.61",)
"""Earlier ones read a worker's job id when they are imported, which in a fork server is before there is a job."""
HEAD_RESOURCE = "node:__internal_head__"
"""A resource that only the head node has."""
WORKER_SETUP_MODULE = "ray._private.workers.setup_worker"
"""What Ray runs to start a worker, when it is given no script of ours."""
_AGENT = "--dashboard_agent_command"
_WAIT_FOR_PARENT = "import os, time\nparent = os.getppid()\nwhile os.getppid() == parent: time.sleep(1)"
_CREDENTIALS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SECURITY_TOKEN", "AWS_SESSION_TOKEN")


def release() -> str:
    """Return the installed release of Ray, such as "2.61", without importing it."""
    return ".".join(metadata.version("ray").split(".")[:2])


def can_fork_workers() -> bool:
    """Return whether a worker may be forked from a process that has imported Ray. Only on Linux is forking safe."""
    return sys.platform == "linux" and release() in _FORKING_RELEASES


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
    if worker_script and _accepts_a_worker_script(RayParams):
        parameters["setup_worker_path"] = worker_script
    settings = RayParams(
        gcs_address=head_address,
        include_dashboard=False,
        include_log_monitor=False,  # type: ignore[arg-type]
        no_monitor=True,
        _system_config={} if head_address else head_config,
        **parameters,
    )
    with _without_dashboard_agent():
        return NodeWithoutDashboard(settings, head=not head_address, shutdown_at_exit=False, spawn_reaper=True)


def _accepts_a_worker_script(parameters: type) -> bool:
    try:
        import_module(WORKER_SETUP_MODULE)  # Our script falls back on it.
    except ImportError:
        return False
    return "setup_worker_path" in inspect.signature(parameters).parameters


@contextmanager
def _without_dashboard_agent() -> Iterator[None]:
    """Give the raylet an idle process in place of its dashboard agent.

    The agent would take a second to load, or far longer from a network disk, and only report that it has no ports.
    """
    try:
        from ray import _raylet
        from ray._private import services

        start, persist = services.start_ray_process, vars(_raylet)["persist_port"]
        names = ("METRICS_AGENT", "METRICS_EXPORT", "DASHBOARD_AGENT_LISTEN")
        ports = [vars(_raylet)[f"{name}_PORT_NAME"] for name in names]
    except ImportError, AttributeError, KeyError:
        yield
        return

    def start_without_agent(command: list[str], *arguments: Any, **options: Any) -> Any:
        given = dict(part.partition("=")[::2] for part in command)
        if given.keys() >= {_AGENT, "--session_dir", "--node_id"}:
            for port in ports:
                persist(given["--session_dir"], given["--node_id"], port, -1)
            stand_in = subprocess.list2cmdline([sys.executable, "-I", "-S", "-c", _WAIT_FOR_PARENT])
            command = [f"{_AGENT}={stand_in}" if part.startswith(f"{_AGENT}=") else part for part in command]
        return start(command, *arguments, **options)

    with _replaced(services, "start_ray_process", start_without_agent):
        yield


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def has_dead_process(node: Any) -> bool:
    """Return whether one of the processes of a node from `start_node` has ended."""
    return bool(node.dead_processes())


def wait_for_first_worker(node: Any) -> str | None:
    """Return None once a worker has run on a node. If one crashes as it starts before that, return what they printed.

    Ray notices only when `start_s` has passed. It then logs a line, and starts other workers for ever.
    """
    with suppress(AttributeError, OSError):
        logs = Path(node.get_logs_dir_path())
        with (logs / "raylet.out").open("rb") as log:
            while not any(logs.glob("worker-*.out")):
                if b"it crashed during start" in log.read():
                    return (logs / "raylet.err").read_text(errors="replace")
                time.sleep(0.5)
    return None


def node_runs_here() -> bool:
    """Return whether any Ray node runs on this machine."""
    try:
        from ray._private.services import find_node_ids
    except ImportError:
        return True  # Connecting then shows it, only later.
    return bool(find_node_ids())


def temporary_folder_option(folder: str) -> dict[str, Any]:
    """Return the argument of `ray.init` that keeps the driver's files in `folder`."""
    return {"_temp_dir": folder}


def reload_token() -> None:
    """Make Ray read its authentication variables again. It caches the first values that it saw."""
    with suppress(ImportError, AttributeError):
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
            if hasattr(module, name):
                undo.enter_context(_replaced(module, name, False))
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
    try:
        from ray._private.runtime_env.context import RuntimeEnvContext
        from ray.tune.execution.class_cache import DEFAULT_ENV_VARS, ENV_VARS_TO_PROPAGATE

        options, rest = import_module(WORKER_SETUP_MODULE).parser.parse_known_args(arguments)
        context = RuntimeEnvContext.deserialize(options.serialized_runtime_env_context or "{}")
        only_variables = vars(context) == vars(RuntimeEnvContext(env_vars=context.env_vars))
    except ImportError, AttributeError, TypeError:
        return WorkerCommand(arguments, {}, can_fork=False)
    new = {name for name, value in context.env_vars.items() if os.environ.get(name) != value}
    return WorkerCommand(rest, context.env_vars, only_variables and new <= {*DEFAULT_ENV_VARS, *ENV_VARS_TO_PROPAGATE})


def submit_all_at_once(dataset: Any) -> None:
    """Make Ray Data hand all of a dataset's tasks to Ray without waiting for free cores."""
    dataset.context.set_config("backpressure_policies.enabled", [])


@contextmanager
def credentials_kept_from_tune() -> Iterator[None]:
    """Stop Tune from copying AWS credentials into its actors' runtime environment.

    That environment is sent to the cluster, written to Ray's logs, and shown in the workers' command lines.
    """
    with ExitStack() as undo:
        try:
            from ray.tune.execution import class_cache

            harmless = set(class_cache.ENV_VARS_TO_PROPAGATE) - set(_CREDENTIALS)
            undo.enter_context(_replaced(class_cache, "ENV_VARS_TO_PROPAGATE", harmless))
        except ImportError, AttributeError:
            # The S3 client that this process has already made keeps the credentials that it read.
            undo.callback(
                os.environ.update, {name: os.environ.pop(name) for name in _CREDENTIALS if name in os.environ}
            )
        yield


def free_tune_actors(controller: Any) -> None:
    """End the actors of an interrupted Tuner. `controller` is what Tune passes to a scheduler."""
    with suppress(AttributeError):  # They then end with the driver.
        controller._tune_controller._actor_manager.cleanup()


def free_idle_tune_actors(controller: Any) -> None:
    """End the actor that Tune keeps for a further trial, which holds its CPUs and GPU meanwhile."""
    with suppress(AttributeError, TypeError):
        if not controller._tune_controller._staged_trials:
            controller._tune_controller._cleanup_cached_actors(force_all=True)
