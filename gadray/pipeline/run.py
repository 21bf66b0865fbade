"""A run's record in the store, and the call that carries it out."""

from gadray.cohort.channels import standard_name
from gadray.evaluation.algorithms import current_algorithms
from gadray.pipeline.plan import Plan
from gadray.pipeline.progress import Progress
from gadray.store import runs
from gadray.store.files import Files
from gadray.store.root import is_store
from gadray.store.tables import read_table
from gadray.store.units import read_record


def is_finished(plan: Plan) -> bool:
    """Whether the store holds this very run, whole and with nothing to try again."""
    files = Files(plan.job.store)
    snapshot = runs.latest_snapshot(files, plan.run_id) if is_store(files) else None
    if snapshot is None or not snapshot.complete or snapshot.retry:
        return False
    # The cure for a damaged recording is to delete its folder, after which the run has work to do again.
    paths = set(read_table(files, snapshot.tables["packs"])["path"])
    return all(files.map(lambda path: read_record(files, path) is not None, paths))


def register(plan: Plan) -> None:
    record = {
        "name": plan.job.name,
        "job": plan.job.model_dump(mode="json"),
        "classes": plan.cohort.classes,
        "channels": [standard_name(channel) for channel in plan.job.data.channels],
        "simulated": plan.cohort.simulated,
        "notes": plan.cohort.notes,
        "algorithms": current_algorithms(plan.job.all_features),
        "packages": runs.package_versions(),
    }
    runs.register(plan.job.store, plan.run_id, record)


def execute(plan: Plan, progress: Progress, ray_lives_on: bool = True) -> None:
    """Does what the store lacks for this run. Ray must be connected.

    A Ray that ends with the run is not tidied after an interruption, whose cause may be the loss of that Ray.
    """
    from gadray.pipeline.stages import run_stages  # Loads Ray and the models, which a finished run never needs.

    run_stages(plan, progress, ray_lives_on)
