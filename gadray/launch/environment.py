"""Environment variables that keep Ray quiet, off the network and on one thread per worker."""

# Ray sets only the first of these, and only when it is unset. Fits ask for more threads where they have them.
_THREAD_POOLS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")

_NO_REPORTS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_DATA_USAGE_DISABLED": "1",
}

WORKER = {
    **_NO_REPORTS,
    **{f"{pool}_NUM_THREADS": "1" for pool in _THREAD_POOLS},
    "VECLIB_MAXIMUM_THREADS": "1",
    # Otherwise glibc gives each large array back to the system, and the next one's pages are faulted in afresh.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20),
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "1",  # Otherwise a task that was given no GPU sees them all.
}

DRIVER = {
    **_NO_REPORTS,
    "RAY_DATA_DISABLE_PROGRESS_BARS": "1",
    "RAY_DATA_LOG_LEVEL": "CRITICAL",
}

OWN_CLUSTER: dict[str, str | None] = {
    "RAY_AUTH_MODE": "token",
    # Despite its name, this is what stops Ray from replacing 127.0.0.1 with the machine's LAN address.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "GADRAY_NODE_TYPES": "[]",  # This cluster does not autoscale.
    # Unset, in case the shell holds them for some other cluster.
    "RAY_ADDRESS": None,
    "RAY_AUTH_TOKEN": None,
    "RAY_ENABLE_K8S_TOKEN_AUTH": None,
    "RAY_GCS_SERVER_PORT": None,
    "RAY_JOB_CONFIG_JSON_ENV_VAR": None,
    "RAY_REDIS_ADDRESS": None,
}
