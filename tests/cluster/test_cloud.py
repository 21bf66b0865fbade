"""A Ray that somebody else started, with a token, and S3 as moto serves it. All inside the sandbox."""

import os
import sys

import pytest

from tests.cluster.sandbox import finish, kill, wait_until
from tests.cluster.study import JOB, Study

pytestmark = pytest.mark.cluster

HEAD, JOBS_API = "10.77.0.10:6379", "http://127.0.0.1:8265"
TOKEN = {"RAY_AUTH_TOKEN": "the-token-of-this-test"}
S3 = {
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9000",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
}


@pytest.fixture(scope="module")
def cloud(sandbox, tmp_path_factory):
    """As cluster/aws.yaml has it: a head that takes no work, and a worker."""
    study = Study(sandbox, tmp_path_factory.mktemp("cloud"))
    study.variables |= S3
    before = set(sandbox.processes())
    log = (study.folder / "servers.log").open("w")

    def serve(*command):
        variables = {**study.variables, **TOKEN, "RAY_AUTH_MODE": "token", "PYTHONUNBUFFERED": "1"}
        return sandbox.start(*command, cwd=study.folder, variables=variables, stdout=log, stderr=log)

    def started(nodes):
        assert all(server.poll() is None for server in servers), (study.folder / "servers.log").read_text()
        return (study.folder / "servers.log").read_text().count("Ray runtime started") == nodes

    start = ("ray", "start", "--block", '--resources={"TPU": 0}', "--object-store-memory=200000000")
    head = ("--head", "--node-ip-address=10.77.0.10", "--num-cpus=0", "--disable-usage-stats")
    worker = (
        f"--address={HEAD}",
        "--node-ip-address=10.77.0.10",
        "--num-cpus=2",
        "--dashboard-agent-listen-port=0",
    )
    servers = [serve("moto_server", "-H", "127.0.0.1", "-p", "9000"), serve(*start, *head)]
    try:
        wait_until(lambda: started(1), "the head")
        servers.append(serve(*start, *worker, "--min-worker-port=20000", "--max-worker-port=21000"))
        wait_until(lambda: started(2), "the worker")
        study.sandbox.run(sys.executable, "-c", "import s3fs; s3fs.S3FileSystem().mkdir('bucket')", variables=S3)
        yield study
    finally:
        kill(*(process for pid, process in sandbox.processes().items() if pid not in before))
        for server in servers:
            finish(server, status=None)
        log.close()


@pytest.fixture
def study(cloud, request):
    cloud.store = f"s3://bucket/{request.node.name}.zarr"
    cloud.write_job()
    for gate in cloud.gate.iterdir():
        gate.unlink()
    (cloud.gate / "ledger").touch()
    return cloud


def newer_mne(study):
    """Returns the variables with which a process seems to have MNE 99."""
    (record := study.folder / "newer" / "mne-99.dist-info").mkdir(parents=True, exist_ok=True)
    (record / "METADATA").write_text("Name: mne\nVersion: 99\n")
    return {"PYTHONPATH": os.pathsep.join([str(record.parent), study.sandbox.variables["PYTHONPATH"]])}


def test_a_job_with_an_s3_store_outlives_its_client_is_cancelled_and_completes(study, reference):
    study.hold("search", after=6)
    study.submit("--cluster", JOBS_API, **TOKEN)
    study.held("search", 2)
    assert study.status()["state"] == "running"
    assert "already running as Ray job" in study.submit("--cluster", JOBS_API, status=2, **TOKEN).stderr
    assert "prepare: 10/10 recordings" in study.gadray("logs", study.store, **TOKEN).stdout

    study.gadray("cancel", study.store, **TOKEN)
    assert study.status()["state"] == "cancelled"
    wait_until(lambda: not study.sandbox.matching("gadray.cli.drive", "ray::SearchWorker"), "its processes to end", 30)
    study.release("search")

    study.submit("--cluster", JOBS_API, "--wait", **TOKEN)
    study.assert_same_as(reference)
    study.assert_no_finished_unit_was_repeated()


@pytest.mark.parametrize("cluster", [JOBS_API, HEAD])
def test_a_client_without_the_token_is_refused(study, cluster):
    study.store = study.folder / "refused.zarr"
    for token in ({}, {"RAY_AUTH_TOKEN": "another"}):
        refusal = study.submit("--cluster", cluster, status=2, **token).stderr
        assert "refused this client" in refusal
        assert "RAY_AUTH_TOKEN" in refusal
    assert study.ledger("prepare") == []


def test_attaching_runs_a_cohort_that_lies_on_s3(study):
    study.gadray("simulate", "cohort", "--seconds", "12")
    upload = "import s3fs; s3fs.S3FileSystem().put('cohort', 'bucket/cohort', recursive=True)"
    study.sandbox.run(sys.executable, "-c", upload, cwd=study.folder, variables=S3)
    study.write_job(data={"path": "s3://bucket/cohort", "channels": JOB["data"]["channels"]}, target=None, models=[])
    study.store = study.folder / "attached.zarr"
    study.submit("--cluster", HEAD, **TOKEN)
    assert len(study.ledger("prepare")) == len(list(study.folder.glob("cohort/*.edf"))) > 0
    assert study.status()["state"] == "finished"


def test_a_store_that_only_the_client_has_is_refused_by_the_cluster(study):
    (private := study.folder / "laptop").mkdir()
    study.store = private / "gadray.zarr"
    own_disk = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs tmpfs "$0" && exec "$@"', private)
    refusal = study.submit("--cluster", JOBS_API, "--wait", through=own_disk, status=2, **TOKEN).stderr
    assert "does not share this store" in refusal
    assert list(private.iterdir()) == []


def test_another_package_version_on_a_node_is_refused_before_any_work(study):
    study.store = study.folder / "versions.zarr"
    refusal = study.submit("--cluster", HEAD, status=2, **newer_mne(study), **TOKEN).stderr
    assert "there and 99 here" in refusal
    assert study.ledger("prepare") == []


def test_the_doctor_passes_through_the_jobs_api_and_names_another_version_when_attached(study):
    assert (
        "reads and writes s3://bucket"
        in study.gadray("doctor", "--cluster", JOBS_API, "--store", study.store, **TOKEN).stdout
    )
    assert (
        "there and 99 here" in study.gadray("doctor", "--cluster", HEAD, status=1, **newer_mne(study), **TOKEN).stdout
    )
