"""Small jobs for tests."""

import copy

import yaml

TINY = {
    "data": {"simulate": {"groups": {"HC": 6, "GAD": 6}, "seconds": 20}},
    "preprocess": {"artifacts": "none"},
    "windows": {"seconds": [4], "store_epochs": False},
    "target": {"column": "group", "task": "classification"},
    "models": ["linear"],
    "search": {"trials": 2, "inner_folds": 2},
    "evaluation": {"folds": 2, "repeats": 1},
}


def write_job(folder, name="job", base=TINY, **changes):
    """A section's keys are merged into the base's, and None removes a key."""
    content = copy.deepcopy(base) | {"store": "store.zarr"}
    for key, value in changes.items():
        if isinstance(value, dict) and key in content and key != "target":
            value = {k: v for k, v in (content[key] | value).items() if v is not None}
        content[key] = value
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump({k: v for k, v in content.items() if v is not None}, sort_keys=False))
    return path


def run_job(job, data=None):
    """`gadray.submit` without its report, which takes seconds to draw."""
    from gadray import api
    from gadray.launch.submit import submit
    from gadray.pipeline.run import register

    plan = api.plan_job(job, data=data, store=None, overrides=(), quick=False)
    api.check_plan(plan, job)
    register(plan)
    submit(plan, cluster=None, wait=True)
    return api.Store(plan.job.store)


def gadray_command(*arguments):
    """Runs the command line in this process. An exception that a user would see as a traceback is raised."""
    from click.testing import CliRunner

    from gadray.cli.main import main

    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def files_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}
